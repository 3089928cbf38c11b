# The `wideband` command, serving /data/model. CI has no Docker engine, and does not build this image.
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked -p wideband-cli

FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group wideband && install -d -o wideband -g wideband /data
COPY --from=build /source/target/release/wideband /usr/local/bin/
USER 10001
WORKDIR /data
VOLUME /data
# This address needs a token, in WIDEBAND_TOKEN or WIDEBAND_TOKEN_FILE.
ENV WIDEBAND_LISTEN=0.0.0.0:8080 WIDEBAND_MODEL=/data/model WIDEBAND_LOG_FORMAT=json
EXPOSE 8080
ENTRYPOINT ["wideband"]
CMD ["serve"]
