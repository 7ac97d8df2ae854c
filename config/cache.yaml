# yaml-language-server: $schema=ringway.schema.json
# A sharded cache: one URL lives on one node, and failover leaves a failing zone.
hash:
  key: uri
  spreadZones: true

# A node that stands in is told who owns the URL, so that it can fetch from there.
handoff: true

upstreams:
  - { id: cache-1, url: "http://10.0.1.1:6081", zone: eu-1a }
  - { id: cache-2, url: "http://10.0.1.2:6081", zone: eu-1a }
  - { id: cache-3, url: "http://10.0.2.1:6081", zone: eu-1b, weight: 2 }
  - { id: origin, url: "http://10.0.9.1:8000", backup: true }
