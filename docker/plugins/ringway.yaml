# The backends come from RINGWAY_UPSTREAMS.
plugins: [./auth.js]
