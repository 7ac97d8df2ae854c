# Ringway with a plugin. Build the image named ringway first; see docs/plugins.md.
ARG RINGWAY_IMAGE=ringway
FROM ${RINGWAY_IMAGE}
USER 0
COPY package.json auth.js ringway.yaml ./
RUN --mount=type=secret,id=npmrc,target=/root/.npmrc npm install --omit=dev --ignore-scripts --no-package-lock \
  && chmod -R go=rX .
USER 1000:1000
