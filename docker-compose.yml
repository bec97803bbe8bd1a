# The API, a CPU worker, PostgreSQL and Redis. `--profile gpu` adds a GPU worker.
# docs/operations.md gives the steps: the two passwords and a first API key are yours to make.
name: nsl

x-nsl: &nsl
  build:
    context: .
    target: cpu
    args:
      TORCH_INDEX_URL: ${TORCH_CPU_INDEX_URL:-}
  environment:
    NSL_DATABASE_URL: postgresql://nsl:${POSTGRES_PASSWORD:?set it in .env}@postgres/nsl
    NSL_BROKER_URL: redis://:${REDIS_PASSWORD:?set it in .env}@redis:6379/0
  depends_on:
    postgres: {condition: service_healthy}
    redis: {condition: service_healthy}
  init: true
  restart: unless-stopped
  stop_grace_period: 15s

x-worker-health: &worker-health
  test: [CMD, nsl, health, --worker]
  interval: 30s
  timeout: 10s
  start_period: 60s

services:
  api:
    <<: *nsl
    command: [api, --host, 0.0.0.0, --port, "8000"]
    ports:
      - ${API_ADDRESS:-127.0.0.1:8000}:8000
    healthcheck:
      test: [CMD, nsl, health, --url, "http://127.0.0.1:8000"]
      interval: 15s
      timeout: 10s
      start_period: 60s

  worker:
    <<: *nsl
    command: [worker, --device, cpu]
    healthcheck: *worker-health

  gpu-worker:
    <<: *nsl
    profiles: [gpu]
    build:
      context: .
      target: cuda
    command: [worker, --device, cuda]
    healthcheck: *worker-health
    deploy:
      resources:
        reservations:
          devices:
            - {driver: nvidia, count: 1, capabilities: [gpu]}

  postgres:
    image: postgres:15
    environment:
      POSTGRES_USER: nsl
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, nsl]
      interval: 5s
    restart: unless-stopped

  redis:
    image: redis:7
    command: [redis-server, --requirepass, "${REDIS_PASSWORD:?set it in .env}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set it in .env}
    volumes:
      - redis:/data
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 5s
    restart: unless-stopped

volumes:
  postgres:
  redis:
