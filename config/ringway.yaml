# yaml-language-server: $schema=ringway.schema.json
# A place to start: each user stays on one backend until it is down or overloaded.
listen: 8080

hash:
  key: # the first one present wins
    - header: x-user-id
    - cookie: session
    - ip

healthCheck:
  path: /healthz

upstreams:
  - http://127.0.0.1:3001
  - http://127.0.0.1:3002
  - { url: "http://127.0.0.1:3003", weight: 2 }
