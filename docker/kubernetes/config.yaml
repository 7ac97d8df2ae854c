apiVersion: v1
kind: ConfigMap
metadata:
  name: ringway
data:
  ringway.yaml: |
    listen: 8080
    admin:
      token: ${ADMIN_TOKEN}

    hash:
      key:
        - header: x-user-id
        - ip
    sticky:
      cookie: route
      secret: ${STICKY_SECRET}
    healthCheck:
      path: /health

    # Keep serving while the Service forgets this pod, then finish what is in flight.
    shutdown:
      delay: 5s
      timeout: 25s

    discovery:
      maxTtl: 5s
    upstreams:
      - url: http://backend.${POD_NAMESPACE}.svc.cluster.local:3000
        resolve: true
