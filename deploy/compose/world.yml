# Each node holds its replies as long as a synthetic Internet would, so a laptop shows continents.
#   docker compose -f docker-compose.yml -f deploy/compose/world.yml up

services:
  node:
    environment:
      NCSD_EMULATE_WORLD: ${WORLD_SEED:-1}
