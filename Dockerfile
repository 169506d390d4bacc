ARG NODE_IMAGE=node:26-slim

FROM ${NODE_IMAGE} AS build
WORKDIR /opt/galgo
COPY . .
RUN npm ci --no-audit --no-fund && npm prune --omit=dev --ignore-scripts --no-audit --no-fund

FROM ${NODE_IMAGE}
COPY --from=build /opt/galgo/package.json /opt/galgo/LICENSE /opt/galgo/
COPY --from=build /opt/galgo/bin /opt/galgo/bin
COPY --from=build /opt/galgo/dist /opt/galgo/dist
COPY --from=build /opt/galgo/guest /opt/galgo/guest
COPY --from=build /opt/galgo/node_modules /opt/galgo/node_modules
RUN ln -s /opt/galgo/bin/galgo.cjs /usr/local/bin/galgo && install -d -o 1000 -g 1000 -m 700 /var/lib/galgo

ENV GALGO_SYSTEM_PATH=/var/lib/galgo/data \
    GALGO_TCP_ADDRESS=0.0.0.0:8090 \
    GALGO_HTTP_ADDRESS=0.0.0.0:3000 \
    GALGO_WEBSOCKET_ADDRESS=0.0.0.0:8092 \
    GALGO_KAFKA_ADDRESS=0.0.0.0:9092 \
    GALGO_QUIC_ENABLED=false

# The base image's user `node`, by number so that Kubernetes can tell that it is not root.
USER 1000:1000
WORKDIR /var/lib/galgo
VOLUME /var/lib/galgo
EXPOSE 8090 3000 8092
HEALTHCHECK --interval=15s --timeout=5s --start-period=5m \
    CMD ["node", "-e", "fetch('http://127.0.0.1:3000/health/ready').then((r) => process.exit(r.ok ? 0 : 1), () => process.exit(1))"]
ENTRYPOINT ["galgo"]
CMD ["serve"]
