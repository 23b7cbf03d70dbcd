# A Spark master, two workers and the nightly scheduler. See docs/cluster.md.
x-service: &service
  build: .
  user: "1000"
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes: ["data:/data"]       # the trips, the study and the warehouse

services:
  master:
    <<: *service
    command: master
    ports: ["127.0.0.1:8080:8080"]
  worker:
    <<: *service
    command: worker
    depends_on: [master]
    deploy: {replicas: 2}
    environment: {WORKER_CORES: "2", WORKER_MEMORY: &memory 4g}
  scheduler:
    <<: *service
    command: scheduler
    depends_on: [worker]
    ports: ["127.0.0.1:4040:4040"]
    environment:
      STUDY: /data/example/study.yaml
      NIGHTLY_AT: "02:30"       # UTC
      NIGHTLY_AT_START: "true"
      WORKER_MEMORY: *memory    # an executor takes all of a worker's
      PARTITIONS: "4"           # the workers' cores

volumes:
  data:
