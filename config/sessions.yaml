# yaml-language-server: $schema=ringway.schema.json
# In-memory sessions that survive scaling and deploys.
# Make the secret with: export STICKY_SECRET=$(openssl rand -hex 32)
sticky:
  cookie: route
  secret: ${STICKY_SECRET}
hash: { key: none }

slowStart: 30s

healthCheck:
  path: /healthz

upstreams:
  - { id: app-1, url: "http://10.0.0.1:3000", drain: true } # keeps its sessions, takes no new ones
  - { id: app-2, url: "http://10.0.0.2:3000" }
  - { id: app-3, url: "http://10.0.0.3:3000" }
