# Build from the project's root: docker build -f deploy/Dockerfile -t repoyard .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates curl git mercurial openssh-client tini \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system --uid 999 --create-home --home-dir /var/lib/repoyard repoyard
COPY --from=build /source/target/release/repoyard /source/target/release/repoyard-api /source/target/release/repoyard-worker /usr/local/bin/
USER repoyard
WORKDIR /var/lib/repoyard
VOLUME /var/lib/repoyard
ENV REPOYARD_LISTEN=0.0.0.0:5000 REPOYARD_DATA_DIR=/var/lib/repoyard
EXPOSE 5000
# tini reaps the children of a git or hg that was killed.
ENTRYPOINT ["tini", "--"]
CMD ["repoyard", "serve"]
