# The demo's shop behind pgfeedback. The passwords are for this demo alone.
#
#   docker compose up --build
#     web report  http://127.0.0.1:6480 (any user name, password "demo")
#     psql        postgres://shop:shop@127.0.0.1:6432/shop
#     report      docker compose exec pgfeedback pgfeedback report --verify
#
#   docker compose --profile fleet up --build
#     adds NATS, two relays and a learner, whose report is at http://127.0.0.1:6481
name: pgfeedback

x-pgfeedback: &pgfeedback
  build: .
  restart: unless-stopped

x-serve: &serve
  <<: *pgfeedback
  stop_grace_period: 1m
  environment:
    PGFEEDBACK_LISTEN: 0.0.0.0:6432
    PGFEEDBACK_HTTP: 0.0.0.0:6480
    PGFEEDBACK_HTTP_TOKEN: demo
  healthcheck:
    test: [CMD, curl, --fail, --silent, --noproxy, "*", "http://127.0.0.1:6480/healthz"]
    interval: 5s
    retries: 12
  depends_on:
    postgres: {condition: service_healthy}

x-relay: &relay
  <<: *serve
  profiles: [fleet]
  command: [serve, --role, relay, --nats, "nats://nats:4222", --upstream, "postgres://postgres:5432"]

services:
  postgres:
    image: postgres:18
    restart: unless-stopped
    environment:
      POSTGRES_PASSWORD: postgres
    volumes:
      - postgres:/var/lib/postgresql
      - ./deploy/compose-init.sql:/docker-entrypoint-initdb.d/init.sql:ro
    healthcheck:
      # Over TCP, which the image opens only after its first-run scripts.
      test: [CMD, pg_isready, --host, 127.0.0.1]
      interval: 2s
      retries: 30

  pgfeedback:
    <<: *serve
    command: [serve, --upstream, "postgres://observer:observer@postgres:5432/shop"]
    ports: ["127.0.0.1:6432:6432", "127.0.0.1:6480:6480"]
    volumes: ["store:/var/lib/pgfeedback"]

  workload:
    <<: *pgfeedback
    command: [demo, workload, --shop, "postgres://shop:shop@pgfeedback:6432/shop"]
    depends_on:
      pgfeedback: {condition: service_healthy}

  nats:
    image: nats:2-alpine
    profiles: [fleet]
    restart: unless-stopped
    command: [--jetstream, --store_dir, /data, --http_port, "8222"]
    volumes: ["nats:/data"]
    healthcheck:
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:8222/healthz"]
      interval: 2s
      retries: 30

  relay-a: *relay
  relay-b: *relay

  learner:
    <<: *serve
    profiles: [fleet]
    command: [serve, --role, learner, --nats, "nats://nats:4222", --upstream, "postgres://observer:observer@postgres:5432/fleet"]
    ports: ["127.0.0.1:6481:6480"]
    volumes: ["learner:/var/lib/pgfeedback"]
    depends_on:
      postgres: {condition: service_healthy}
      nats: {condition: service_healthy}

  workload-a:
    <<: *pgfeedback
    profiles: [fleet]
    command: [demo, workload, --shop, "postgres://shop:shop@relay-a:6432/fleet"]
    depends_on:
      relay-a: {condition: service_healthy}

  workload-b:
    <<: *pgfeedback
    profiles: [fleet]
    command: [demo, workload, --shop, "postgres://shop:shop@relay-b:6432/fleet"]
    depends_on:
      relay-b: {condition: service_healthy}

volumes:
  postgres:
  store:
  nats:
  learner:
