# Both stages are Debian 13, so the binary finds the glibc that it was linked against.
FROM rust:1.95-trixie AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --release --locked --package penstock \
    && cp target/release/penstock /penstock

# glibc and CA certificates, with no shell or package manager.
FROM gcr.io/distroless/cc-debian13:nonroot
COPY --from=build /penstock /usr/local/bin/penstock
COPY LICENSE /usr/share/doc/penstock/LICENSE
# A number, because the kubelet cannot check runAsNonRoot against a name.
USER 65532:65532
EXPOSE 4000 4001 4002
ENTRYPOINT ["penstock"]
