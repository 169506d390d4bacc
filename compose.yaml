services:
  galgo:
    build: .
    image: galgo
    restart: unless-stopped
    init: true
    # Only this machine can connect. Turn TLS on before you take "127.0.0.1:" away.
    ports:
      - "127.0.0.1:8090:8090"
      - "127.0.0.1:3000:3000"
      - "127.0.0.1:8092:8092"
    volumes:
      - data:/var/lib/galgo
    read_only: true
    tmpfs:
      - /tmp
    cap_drop:
      - ALL
    security_opt:
      - no-new-privileges:true
    ulimits:
      nofile: 65536
    # Time for the last sync.
    stop_grace_period: 1m

volumes:
  data:
