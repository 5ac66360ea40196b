# mkdir -p results && OWNER=$(id -u):$(id -g) docker compose -f docker/compose.yaml run --build --rm reproduce
services:
  reproduce:
    image: pdeopt_fletcher
    build:
      context: ..
      dockerfile: docker/Dockerfile
    user: ${OWNER:-10001:10001}
    shm_size: 512m
    volumes:
      - ../results:/results
