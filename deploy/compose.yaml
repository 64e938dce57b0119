# A scheduler, two workers and a fit on one machine, with mutual TLS on a network that nothing else can reach.
# In this folder, with the store at data/data.zarr:
#   ./make-certs.sh certs
#   export DISTMMCEM_USER="$(id -u):$(id -g)"
#   docker compose up --build --detach
#   docker compose run --rm fit
name: distmmcem

x-member: &member
  image: distmmcem:local
  pull_policy: never
  user: ${DISTMMCEM_USER:-1000:1000}  # the owner of certs/ and data/
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  networks: [cluster]
  environment:
    DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
    OMP_NUM_THREADS: "1"
    OPENBLAS_NUM_THREADS: "1"

services:
  scheduler:
    <<: *member
    build: {context: .., dockerfile: deploy/Dockerfile}
    command: >-
      dask scheduler --protocol tls --host scheduler --port 8786
      --no-dashboard --dashboard-address 127.0.0.1:0
      --tls-ca-file /certs/ca.pem --tls-cert /certs/cert.pem --tls-key /certs/key.pem
    volumes: ["./certs/scheduler:/certs:ro", "scratch:/scratch"]
    mem_limit: 1g

  worker:
    <<: *member
    command: >-
      dask worker tls://scheduler:8786 --interface eth0 --nthreads 1 --memory-limit 2GB --local-directory /scratch
      --no-dashboard --dashboard-address 127.0.0.1:0
      --tls-ca-file /certs/ca.pem --tls-cert /certs/cert.pem --tls-key /certs/key.pem
    volumes: ["./certs/worker:/certs:ro", "./data:/data:ro", "scratch:/scratch"]
    mem_limit: 2200m
    cpus: 1
    scale: 2
    restart: on-failure
    depends_on: [scheduler]

  fit:
    <<: *member
    profiles: [job]
    command: >-
      distmmcem fit /data/data.zarr -g 3 --seed 0
      --output /data/model.json --overwrite --checkpoint /data/checkpoint.json
      --scheduler tls://scheduler:8786 --wait 120
      --tls-ca-file /certs/ca.pem --tls-cert /certs/cert.pem --tls-key /certs/key.pem
    volumes: ["./certs/client:/certs:ro", "./data:/data", "scratch:/scratch"]
    mem_limit: 1500m

networks:
  cluster:
    internal: true

volumes:
  scratch:
