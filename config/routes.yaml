# yaml-language-server: $schema=ringway.schema.json
# Several pools on one port, behind a cloud load balancer.
trustedProxies: [10.0.0.0/16]

# Routes without a healthCheck of their own use this one.
healthCheck:
  path: /healthz

routes:
  - name: tenants
    host: api.example.com
    hash:
      key:
        - path: /tenants/([^/]+)
    upstreams:
      - { url: "http://api:3000", resolve: true } # one backend per address of the name

  - name: thumbnails
    host: "*.img.example.com"
    path: /thumbs
    stripPrefix: true
    hash: { key: path }
    upstreams: ["http://10.0.1.1:3000", "http://10.0.1.2:3000"]

# Everything else.
upstreams: ["http://10.0.2.1:3000", "http://10.0.2.2:3000"]
