# One Docker host. docs/deployment.md has the commands, and the variables to put in deploy/.env.
#
# The services share the host's network, from which every sandbox container can be reached. Only
# the gateway listens beyond loopback, so sandboxes reach neither Redis nor the API.

x-service: &service
  network_mode: host
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ['no-new-privileges:true']
  # Open requests get 30 s.
  stop_grace_period: 35s

services:
  redis:
    <<: *service
    image: redis:7.4-alpine
    user: '999'
    command:
      - redis-server
      - --bind
      - 127.0.0.1
      - --port
      - '16379'
      - --requirepass
      - ${REDIS_PASSWORD:?see docs/deployment.md}
      - --save
      - ''

  server:
    <<: *service
    image: opensandbox-edge-server:0.1.0
    build: { context: .., dockerfile: Dockerfile.server }
    depends_on: [redis]
    # The group that owns the engine's socket.
    group_add: ['${DOCKER_GID:?see docs/deployment.md}']
    environment:
      OPENSANDBOX_SERVER_API_KEY: ${API_KEY:?see docs/deployment.md}
      OPENSANDBOX_SERVER_GATEWAY_TOKEN: &token ${GATEWAY_TOKEN:?see docs/deployment.md}
      OPENSANDBOX_SERVER_REDIS_DSN: &redis redis://:${REDIS_PASSWORD}@127.0.0.1:16379/0
      OPENSANDBOX_SECURE_ACCESS_KEYS: &keys a=${SIGNING_KEY:?see docs/deployment.md}
      OPENSANDBOX_SECURE_ACCESS_ACTIVE_KEY: a
    volumes:
      - ${DOCKER_SOCKET:-/var/run/docker.sock}:/var/run/docker.sock
      - ./compose.toml:/etc/opensandbox/config.toml:ro
      - state:/var/lib/opensandbox
    tmpfs: [/tmp]

  gateway:
    <<: *service
    image: opensandbox-edge-gateway:0.1.0
    build: { context: .., dockerfile: Dockerfile.gateway }
    depends_on: [redis, server]
    command:
      - --provider-type=server
      - --server-url=http://127.0.0.1:8080
      - --mode=header
      - --renew-intent-enabled
    environment:
      OPENSANDBOX_INGRESS_SERVER_TOKEN: *token
      OPENSANDBOX_INGRESS_RENEW_INTENT_REDIS_DSN: *redis
      OPENSANDBOX_INGRESS_SECURE_ACCESS_KEYS: *keys

volumes:
  state:
