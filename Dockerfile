# Any base with Node 20.18 or later, npm and a shell will do.
ARG BASE_IMAGE=node:24-slim

FROM ${BASE_IMAGE} AS build
WORKDIR /app
COPY package.json package-lock.json ./
# The optional secret is for a private registry: --secret id=npmrc,src=$HOME/.npmrc
# Without --ignore-scripts npm would compile now, before the sources are here.
RUN --mount=type=secret,id=npmrc,target=/root/.npmrc npm ci --ignore-scripts
COPY tsconfig.json LICENSE ./
COPY src src
COPY status-page status-page
# The modes are set here, so that they do not depend on the umask of the checkout.
RUN npm run build && rm dist/.tsbuildinfo \
  && mkdir /out && mv dist status-page package.json LICENSE /out/ \
  && chmod -R u=rwX,go=rX /out && chmod 755 /out/dist/cli/main.js \
  && mkdir /links && ln -s /app/dist/cli/main.js /links/ringway

FROM ${BASE_IMAGE} AS dependencies
WORKDIR /app
COPY package.json package-lock.json ./
# npm's hidden lock file names the registry that it used.
RUN --mount=type=secret,id=npmrc,target=/root/.npmrc npm ci --omit=dev --ignore-scripts \
  && rm -f node_modules/.package-lock.json

FROM ${BASE_IMAGE}
LABEL org.opencontainers.image.title="Ringway" \
  org.opencontainers.image.description="A sticky HTTP load balancer: consistent hashing with bounded load" \
  org.opencontainers.image.licenses="MIT"
# Inside a container, loopback would hide the admin port from Prometheus and from probes.
# With no host it listens on IPv6 and IPv4, or on IPv4 alone where the kernel has no IPv6.
ENV NODE_ENV=production RINGWAY_ADMIN_LISTEN=:9901
COPY --from=dependencies /app/node_modules /app/node_modules
COPY --from=build /out/ /app/
COPY --from=build /links/ /usr/local/bin/
# Commands read ./ringway.yaml, so a config folder mounted here needs no flag.
WORKDIR /etc/ringway
# Numeric, so that Kubernetes can verify runAsNonRoot. It owns no file of Ringway's.
USER 1000:1000
EXPOSE 8080 9901
HEALTHCHECK --interval=10s --timeout=5s --start-period=10s CMD ["node", "/app/dist/cli/healthcheck.js"]
# No shell and no npm in between: SIGTERM and SIGHUP reach Ringway itself.
ENTRYPOINT ["ringway"]
CMD ["serve"]
