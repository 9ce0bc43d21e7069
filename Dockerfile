FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --root /installed

FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates tzdata \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 65532 /var/lib/nomengate
COPY --from=build /installed/bin/nomengate /usr/local/bin/
USER 65532
ENTRYPOINT ["nomengate"]
CMD ["run", "--config", "/etc/nomengate/gateway.toml"]
