# Every part of Keytrail on one host, for a trial. Run ./prepare first.
# Folders are mounted, never single files: keys and certificates are replaced by rename.
name: keytrail

x-keytrail: &keytrail
  image: keytrail:0.1.0
  pull_policy: never
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  <<: *keytrail
  # It drains for up to 60 s.
  stop_grace_period: 75s
  ulimits:
    nofile: 65536
  networks:
    outside:
    stream:
      aliases: [kacls.example.com]

services:
  node-1:
    <<: *node
    ports: ["127.0.0.1:8443:8443", "127.0.0.1:9443:9443"]
    volumes:
      - ./node:/etc/keytrail/config:ro
      - ./state/keys:/etc/keytrail/keys
      - ./state/public:/etc/keytrail/public:ro
      - ./state/node-tls:/etc/keytrail/tls:ro
      - journal-1:/var/lib/keytrail

  node-2:
    <<: *node
    ports: ["127.0.0.1:8444:8443", "127.0.0.1:9444:9443"]
    volumes:
      - ./node:/etc/keytrail/config:ro
      - ./state/keys:/etc/keytrail/keys
      - ./state/public:/etc/keytrail/public:ro
      - ./state/node-tls:/etc/keytrail/tls:ro
      - journal-2:/var/lib/keytrail

  auditor:
    <<: *keytrail
    command: [auditor, run]
    depends_on:
      postgres:
        condition: service_healthy
    ports: ["127.0.0.1:8080:8080"]
    networks: [outside, stream, store]
    volumes:
      - ./auditor:/etc/keytrail/config:ro
      - ./state/public:/etc/keytrail/public:ro
      - ./state/auditor-tls:/etc/keytrail/tls:ro
      - ./state/secrets:/etc/keytrail/secrets:ro
      - auditor:/var/lib/keytrail

  kafka:
    image: apache/kafka:4.2.0
    restart: unless-stopped
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      # The nodes create their topics, with settings that keep events for ever.
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    networks: [stream]
    volumes: ["kafka:/var/lib/kafka/data"]

  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: keytrail
      POSTGRES_PASSWORD_FILE: /run/secrets/postgres-password
    secrets: [postgres-password]
    healthcheck:
      # Over TCP, as the server that sets up the database answers on its socket only.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=keytrail]
      interval: 5s
      retries: 24
    networks: [store]
    volumes: ["postgres:/var/lib/postgresql/data"]

networks:
  outside:
  stream:
    internal: true
  store:
    internal: true

secrets:
  postgres-password:
    file: ./state/postgres.password

volumes:
  journal-1:
  journal-2:
  auditor:
  kafka:
  postgres:
