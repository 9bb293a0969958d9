# A server on 127.0.0.1:7400, six nodes named node-1, node-2, ..., and a target. See docs/deploy.md.

x-ncsd: &ncsd
  build:
    context: .
    args:
      BASE_IMAGE: ${BASE_IMAGE:-python:3.11-slim}
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-access: &access
  NCSD_TOKEN_FILE: /etc/ncsd/tokens/fleet
  NCSD_OPEN_READS: ${OPEN_READS:-true}
  NCSD_READ_TOKEN_FILE: ${READ_TOKEN_FILE:-}

services:
  # Makes the tokens at the first start, and exits.
  tokens:
    <<: *ncsd
    entrypoint: [ncsd-make-tokens]
    network_mode: none
    healthcheck:
      disable: true
    volumes:
      - tokens:/etc/ncsd/tokens

  server:
    <<: *ncsd
    entrypoint: [ncsd-own-networks]
    command: [server]
    environment:
      <<: *access
      NCSD_LISTEN: 0.0.0.0:7400
      NCSD_ALLOW_HOST: server
      NCSD_TARGET: gateway=gateway
    ports:
      - 127.0.0.1:7400:7400
    volumes:
      - state:/var/lib/ncsd
      - tokens:/etc/ncsd/tokens:ro
    read_only: true
    healthcheck:
      test: [CMD, ncsd-ready]
      interval: 2s
      start_period: 60s
    restart: unless-stopped
    depends_on:
      tokens:
        condition: service_completed_successfully
      gateway:
        condition: service_started

  # Replicas would share a named volume, so each keeps its key in its own container. A container
  # that is made anew has a new key, and takes its name over when the old lease ends.
  node:
    <<: *ncsd
    entrypoint: [ncsd-replica]
    environment:
      <<: *access
      NCSD_LISTEN: 0.0.0.0:7401
      NCSD_SERVER: http://server:7400
      NCSD_TAKE_OVER: "true"
    volumes:
      - tokens:/etc/ncsd/tokens:ro
    # Ping sockets for ncsd's group, which need no capability.
    sysctls:
      net.ipv4.ping_group_range: 10001 10001
    deploy:
      replicas: 6
    restart: unless-stopped
    depends_on:
      server:
        condition: service_healthy

  # A host that runs no daemon. Its kernel answers the nodes' pings.
  gateway:
    <<: *ncsd
    entrypoint: [sleep, infinity]
    stop_signal: SIGKILL
    read_only: true
    healthcheck:
      disable: true
    restart: unless-stopped

volumes:
  state:
  tokens:
