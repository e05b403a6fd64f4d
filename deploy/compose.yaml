# Set DATABASE_PASSWORD, SECRET_KEY and ADMIN_KEY, each to the output of `openssl rand -hex 20`, and keep them. Then:
#   docker compose -f deploy/compose.yaml up --build --scale worker=3
name: repoyard

x-repoyard: &repoyard
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  environment:
    REPOYARD_DATABASE_URL: postgres://repoyard:${DATABASE_PASSWORD:?}@postgres/repoyard
    REPOYARD_REDIS_URL: redis://redis
    REPOYARD_SECRET_KEY: ${SECRET_KEY:?}
    REPOYARD_ADMIN_KEY: ${ADMIN_KEY:?}
  volumes:
    - repositories:/var/lib/repoyard
  depends_on:
    postgres:
      condition: service_healthy
    redis:
      condition: service_started
  restart: unless-stopped
  # Longer than drain_seconds.
  stop_grace_period: 40s

services:
  api:
    <<: *repoyard
    command: [repoyard-api]
    ports:
      - 127.0.0.1:5000:5000
    healthcheck:
      test: [CMD, curl, --fail, --silent, "http://127.0.0.1:5000/readyz"]

  # No port and no fixed name, so that it scales.
  worker:
    <<: *repoyard
    command: [repoyard-worker]

  postgres:
    image: postgres:15
    environment:
      POSTGRES_USER: repoyard
      POSTGRES_PASSWORD: ${DATABASE_PASSWORD:?}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=repoyard]
      interval: 2s
      retries: 30
    restart: unless-stopped

  # It holds nothing that must last.
  redis:
    image: redis:7
    command: [redis-server, --save, ""]
    restart: unless-stopped

volumes:
  repositories:
  database:
