# A demo application. Replace the Deployment with yours and keep the headless Service.
apiVersion: v1
kind: Service
metadata:
  name: backend
spec:
  # Headless: DNS answers with every ready pod, so Ringway chooses among them itself.
  clusterIP: None
  selector:
    app.kubernetes.io/name: backend
  ports:
    - name: http
      port: 3000
      targetPort: http
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: backend
spec:
  replicas: 3
  selector:
    matchLabels:
      app.kubernetes.io/name: backend
  template:
    metadata:
      labels:
        app.kubernetes.io/name: backend
    spec:
      # The preStop wait counts towards this, so it leaves the application 30 s to stop.
      terminationGracePeriodSeconds: 70
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: backend
          image: traefik/whoami:v1.11.0
          args: [--port=3000]
          ports:
            - name: http
              containerPort: 3000
          readinessProbe:
            httpGet:
              path: /health
              port: http
          lifecycle:
            # Keep answering until the pod has left DNS and Ringway has asked again:
            # 30 s in the cluster's DNS cache, 5 s of discovery.maxTtl, and 5 s to spare.
            preStop:
              sleep:
                seconds: 40
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
