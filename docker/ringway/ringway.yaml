# The Compose stack's config. Edit it while the stack runs: Ringway reloads it when it is saved.
listen: 8080
admin:
  token: ${ADMIN_TOKEN:-}

# A cookie keeps each browser on its backend, and new sessions go to the least loaded one.
sticky: true
hash: { key: none }

healthCheck:
  path: /healthz
headers:
  upstream: x-ringway-upstream

# Docker's DNS answers live for ten minutes. Ask sooner, so that scaling shows at once.
discovery:
  maxTtl: 5s
upstreams:
  # One backend for each container of the service.
  - { url: "http://backend:3000", resolve: true }
