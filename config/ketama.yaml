# yaml-language-server: $schema=ringway.schema.json
# The placement of nginx's `hash $request_uri consistent`. Each id is spelt as in nginx's `server` line.
hash:
  algorithm: ketama
  key: uri

boundedLoad: false

upstreams:
  - { id: "10.0.0.1:3000", url: "http://10.0.0.1:3000" }
  - { id: "10.0.0.2:3000", url: "http://10.0.0.2:3000", weight: 2 }
  - { id: cache.internal, url: "http://cache.internal" }
