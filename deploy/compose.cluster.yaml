# Three nodes and three members of etcd on one Docker host. From the repository's root:
#   export GALGO_CLUSTER_SECRET=$(openssl rand -hex 32) GALGO_ROOT_PASSWORD=$(openssl rand -hex 16)
#   docker compose -f deploy/compose.cluster.yaml up --build --detach
name: galgo-cluster

x-etcd: &etcd
  image: quay.io/coreos/etcd:v3.5.21
  restart: unless-stopped
  networks: [etcd]

x-etcd-settings: &etcd-settings
  ETCD_DATA_DIR: /var/lib/etcd
  ETCD_LISTEN_CLIENT_URLS: http://0.0.0.0:2379
  ETCD_LISTEN_PEER_URLS: http://0.0.0.0:2380
  ETCD_INITIAL_CLUSTER: etcd-1=http://etcd-1:2380,etcd-2=http://etcd-2:2380,etcd-3=http://etcd-3:2380

x-galgo: &galgo
  build: ..
  restart: unless-stopped
  init: true
  depends_on: [etcd-1, etcd-2, etcd-3]
  networks: [default, etcd]
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  ulimits:
    nofile: 65536
  # Time to hand over what it leads, and for the last sync.
  stop_grace_period: 1m

x-galgo-settings: &galgo-settings
  GALGO_CLUSTER_ETCD: http://etcd-1:2379,http://etcd-2:2379,http://etcd-3:2379
  GALGO_CLUSTER_ADDRESS: 0.0.0.0:8091
  GALGO_CLUSTER_SECRET: ${GALGO_CLUSTER_SECRET:?Set it, and keep it for later starts}
  GALGO_ROOT_PASSWORD: ${GALGO_ROOT_PASSWORD:?Set it, and keep it for later starts}

services:
  etcd-1:
    <<: *etcd
    environment:
      <<: *etcd-settings
      ETCD_NAME: etcd-1
      ETCD_ADVERTISE_CLIENT_URLS: http://etcd-1:2379
      ETCD_INITIAL_ADVERTISE_PEER_URLS: http://etcd-1:2380
    volumes: ["etcd-1:/var/lib/etcd"]

  etcd-2:
    <<: *etcd
    environment:
      <<: *etcd-settings
      ETCD_NAME: etcd-2
      ETCD_ADVERTISE_CLIENT_URLS: http://etcd-2:2379
      ETCD_INITIAL_ADVERTISE_PEER_URLS: http://etcd-2:2380
    volumes: ["etcd-2:/var/lib/etcd"]

  etcd-3:
    <<: *etcd
    environment:
      <<: *etcd-settings
      ETCD_NAME: etcd-3
      ETCD_ADVERTISE_CLIENT_URLS: http://etcd-3:2379
      ETCD_INITIAL_ADVERTISE_PEER_URLS: http://etcd-3:2380
    volumes: ["etcd-3:/var/lib/etcd"]

  # Clients on the host are told of the published ports. Turn TLS on before you take "127.0.0.1:" away.
  galgo-1:
    <<: *galgo
    environment:
      <<: *galgo-settings
      GALGO_CLUSTER_NODE_NAME: galgo-1
      GALGO_CLUSTER_ADVERTISED_HOST: galgo-1
      GALGO_CLUSTER_ADVERTISED_TCP: 127.0.0.1:8090
      GALGO_CLUSTER_ADVERTISED_HTTP: 127.0.0.1:3000
    ports: ["127.0.0.1:8090:8090", "127.0.0.1:3000:3000"]
    volumes: ["galgo-1:/var/lib/galgo"]

  galgo-2:
    <<: *galgo
    environment:
      <<: *galgo-settings
      GALGO_CLUSTER_NODE_NAME: galgo-2
      GALGO_CLUSTER_ADVERTISED_HOST: galgo-2
      GALGO_CLUSTER_ADVERTISED_TCP: 127.0.0.1:8190
      GALGO_CLUSTER_ADVERTISED_HTTP: 127.0.0.1:3100
    ports: ["127.0.0.1:8190:8090", "127.0.0.1:3100:3000"]
    volumes: ["galgo-2:/var/lib/galgo"]

  galgo-3:
    <<: *galgo
    environment:
      <<: *galgo-settings
      GALGO_CLUSTER_NODE_NAME: galgo-3
      GALGO_CLUSTER_ADVERTISED_HOST: galgo-3
      GALGO_CLUSTER_ADVERTISED_TCP: 127.0.0.1:8290
      GALGO_CLUSTER_ADVERTISED_HTTP: 127.0.0.1:3200
    ports: ["127.0.0.1:8290:8090", "127.0.0.1:3200:3000"]
    volumes: ["galgo-3:/var/lib/galgo"]

networks:
  # etcd has no login here, so only the nodes may reach it.
  etcd:
    internal: true

volumes:
  etcd-1:
  etcd-2:
  etcd-3:
  galgo-1:
  galgo-2:
  galgo-3:
