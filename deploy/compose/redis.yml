# Two servers, on 127.0.0.1:7400 and :7402, share the fleet through Redis. Nodes fail over.
#   docker compose -f docker-compose.yml -f deploy/compose/redis.yml up

x-on-redis: &on-redis
  networks: [default, store]
  depends_on:
    tokens:
      condition: service_completed_successfully
    gateway:
      condition: service_started
    redis:
      condition: service_healthy

services:
  # It has no password, so it is on a network that only the servers join.
  redis:
    image: ${REDIS_IMAGE:-redis:7-alpine}
    command: [redis-server, --appendonly, "yes", --dir, /data, --protected-mode, "no"]
    networks: [store]
    volumes:
      - redis:/data
    healthcheck:
      test: [CMD, redis-cli, -e, ping]
      interval: 2s
      start_period: 60s
    restart: unless-stopped

  server:
    <<: *on-redis
    environment:
      NCSD_STORE: redis://redis:6379/0

  # Compose 1.29 cannot extend a service that has dependencies, so this repeats `server`.
  server2:
    <<: *on-redis
    build:
      context: .
      args:
        BASE_IMAGE: ${BASE_IMAGE:-python:3.11-slim}
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    entrypoint: [ncsd-own-networks]
    command: [server]
    environment:
      NCSD_TOKEN_FILE: /etc/ncsd/tokens/fleet
      NCSD_OPEN_READS: ${OPEN_READS:-true}
      NCSD_READ_TOKEN_FILE: ${READ_TOKEN_FILE:-}
      NCSD_LISTEN: 0.0.0.0:7400
      NCSD_ALLOW_HOST: server2
      NCSD_TARGET: gateway=gateway
      NCSD_STORE: redis://redis:6379/0
    ports:
      - 127.0.0.1:7402:7400
    volumes:
      - tokens:/etc/ncsd/tokens:ro
    read_only: true
    healthcheck:
      test: [CMD, ncsd-ready]
      interval: 2s
      start_period: 60s
    restart: unless-stopped

  node:
    environment:
      NCSD_SERVER: http://server:7400,http://server2:7400

networks:
  store:
    internal: true

volumes:
  redis:
