#!/usr/bin/env bash
# The services of docker-compose.yml: entrypoint.sh master | worker | scheduler
set -euo pipefail
: "${MASTER_HOST:=master}" "${MASTER_PORT:=7077}"
master="spark://$MASTER_HOST:$MASTER_PORT"
jobs="$(dirname "$0")/../jobs"

night() {
  spark-submit --master "$master" "$jobs/nightly.py" "$STUDY" &
  wait $! || echo "nightly exited with $?" >&2
}

case "${1:-}" in
master)
  exec spark-class org.apache.spark.deploy.master.Master \
    --host "$MASTER_HOST" --port "$MASTER_PORT" --webui-port "${UI_PORT:-8080}"
  ;;
worker)
  exec spark-class org.apache.spark.deploy.worker.Worker "$master" \
    --cores "${WORKER_CORES:-1}" --memory "${WORKER_MEMORY:-2g}" \
    --work-dir "${WORK_DIR:-/tmp/spark-work}" --webui-port "${UI_PORT:-8081}"
  ;;
scheduler)
  : "${STUDY:?name the study file}"
  trap 'kill $(jobs -p) 2>/dev/null; exit 0' TERM INT
  date -d "${NIGHTLY_AT:=02:30}" >/dev/null # a bad time stops it now
  if [[ ${NIGHTLY_AT_START:-} == true ]]; then night; fi
  while true; do
    next=$(date -d "$NIGHTLY_AT" +%s)
    ((next > $(date +%s))) || next=$(date -d "$NIGHTLY_AT tomorrow" +%s)
    echo "next night: $(date -d "@$next")" >&2
    sleep $((next - $(date +%s))) &
    wait $!
    night
  done
  ;;
*)
  exec "$@"
  ;;
esac
