# A Spark master, two workers and the nightly scheduler. See docs/cluster.md.
x-service: &service
  build: .
  user: "1000"
  init: true
  restart: unless-stopped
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
    environment: {WORKER_CORES: "2", WORKER_MEMORY: 4g}
  scheduler:
    <<: *service
    command: scheduler
    depends_on: [worker]
    ports: ["127.0.0.1:4040:4040"]
    environment:
      STUDY: /data/example/study.yaml
      NIGHTLY_AT: "02:30"       # in the container's time zone, which is UTC
      NIGHTLY_AT_START: "true"

volumes:
  data:
