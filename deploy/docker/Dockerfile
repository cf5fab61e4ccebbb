# From the top of the repository: docker build -f deploy/docker/Dockerfile -t keytrail:0.1.0 .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
# The final image has the C library, OpenSSL and the public roots, but no zlib.
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/src/target \
    cargo build --release --locked -p keytrail \
    && install -D -s target/release/keytrail /out/usr/bin/keytrail \
    && install -D -m 644 "/usr/lib/$(gcc -print-multiarch)/libz.so.1" /out/usr/lib/libz.so.1 \
    && mkdir /state

FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /out/ /
# A new volume takes its owner from here.
COPY --from=build --chown=65532:65532 /state /var/lib/keytrail
USER 65532:65532
WORKDIR /var/lib/keytrail
ENV KEYTRAIL_CONFIG=/etc/keytrail/config/keytrail.toml
EXPOSE 8443 9443 8080
ENTRYPOINT ["/usr/bin/keytrail"]
CMD ["serve"]
