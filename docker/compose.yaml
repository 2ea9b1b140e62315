# A head and any number of workers on one machine. No port is published.
#
#   export RAY_AUTH_TOKEN=$(openssl rand -hex 32)
#   docker compose -f docker/compose.yaml up --build --detach --scale worker=4
#   docker compose -f docker/compose.yaml exec head \
#       defarm submit /jobs/scalability.toml --out /results/scalability --address auto

name: defarm

x-node: &node
  build: { context: .., dockerfile: docker/Dockerfile }
  init: true
  shm_size: 512m
  environment:
    RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?set it to a long random text}

services:
  head:
    <<: *node
    command: >-
      ray start --head --port=6379 --num-cpus=0 --object-store-memory=268435456
      --include-dashboard=false --disable-usage-stats --block
    volumes:
      - results:/results
      - ../jobs:/jobs:ro
    healthcheck:
      test: [CMD, ray, health-check, --address=127.0.0.1:6379]
      interval: 10s
      start_period: 30s

  worker:
    <<: *node
    command: ray start --address=head:6379 --num-cpus=1 --object-store-memory=268435456 --block
    restart: on-failure
    depends_on:
      head: { condition: service_healthy }

volumes:
  results:
