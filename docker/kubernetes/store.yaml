# Optional: the store through which Ringway's replicas agree on held keys. It needs no persistence.
apiVersion: v1
kind: Service
metadata:
  name: ringway-store
spec:
  selector:
    app.kubernetes.io/name: ringway-store
  ports:
    - name: redis
      port: 6379
      targetPort: redis
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: ringway-store
spec:
  # Two at once would each tell the replicas something else.
  replicas: 1
  strategy:
    type: Recreate
  selector:
    matchLabels:
      app.kubernetes.io/name: ringway-store
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ringway-store
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: valkey
          image: valkey/valkey:8.1-alpine
          command: [valkey-server, --save, "", --protected-mode, "no"]
          ports:
            - name: redis
              containerPort: 6379
          readinessProbe:
            tcpSocket:
              port: redis
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
---
# The store has no password, so only Ringway may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ringway-store
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: ringway-store
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: ringway
