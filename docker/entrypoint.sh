#!/usr/bin/env bash
# The services of docker-compose.yml: entrypoint.sh master | worker | scheduler
# Anything else is run as a command. docs/cluster.md lists the variables.
set -euo pipefail
: "${MASTER_HOST:=master}" "${MASTER_PORT:=7077}" "${WORKER_MEMORY:=2g}"
master="spark://$MASTER_HOST:$MASTER_PORT"
jobs="$(dirname "$0")/../jobs"

refuse() {
  echo "error: $1" >&2
  exit 2
}

# Long commands run in the background, since bash handles a signal only while in `wait`.
night() {
  spark-submit --master "$master" \
    --driver-memory "${DRIVER_MEMORY:-2g}" --executor-memory "$WORKER_MEMORY" \
    ${PARTITIONS:+--conf "spark.sql.shuffle.partitions=$PARTITIONS"} \
    "$jobs/nightly.py" "$STUDY" &
  local status=0
  wait $! || status=$?
  echo "nightly exited with $status" >&2
}

# In UTC, where every time of day comes once a day.
next_time() {
  local today
  today=$(date -u -d "$NIGHTLY_AT" +%s)
  echo $((today > $(date +%s) ? today : today + 86400))
}

# In short naps, since `sleep` does not count the time that a machine is suspended.
sleep_until() {
  local left
  while left=$(($1 - $(date +%s))) && ((left > 0)); do
    sleep $((left < 60 ? left : 60)) &
    wait $!
  done
}

stop() {
  jobs -p | xargs -r kill 2>/dev/null || true
  wait
  exit 0
}

case "${1:-}" in
master)
  # Spark would also take jobs from anyone over REST, on port 6066.
  export SPARK_MASTER_OPTS="-Dspark.master.rest.enabled=false ${SPARK_MASTER_OPTS:-}"
  exec spark-class org.apache.spark.deploy.master.Master \
    --host "$MASTER_HOST" --port "$MASTER_PORT" --webui-port "${UI_PORT:-8080}"
  ;;
worker)
  exec spark-class org.apache.spark.deploy.worker.Worker "$master" \
    --cores "${WORKER_CORES:-1}" --memory "$WORKER_MEMORY" \
    --work-dir "${WORK_DIR:-/tmp/spark-work}" --webui-port "${UI_PORT:-8081}"
  ;;
scheduler)
  [[ ${STUDY:-} ]] || refuse "set STUDY to the study file"
  [[ ${NIGHTLY_AT:=02:30} =~ ^([01]?[0-9]|2[0-3])(:[0-5][0-9]){1,2}$ ]] ||
    refuse "NIGHTLY_AT is '$NIGHTLY_AT'; give a time of day, such as 02:30"
  [[ ${NIGHTLY_AT_START:=false} =~ ^(true|false)$ ]] ||
    refuse "NIGHTLY_AT_START is '$NIGHTLY_AT_START'; give true or false"
  trap stop TERM INT
  next=$(next_time) # now, so that a long first run delays that night and does not skip it
  if [[ $NIGHTLY_AT_START == true ]]; then night; fi
  while true; do
    echo "next night: $(date -u -d "@$next" '+%F %T %Z')" >&2
    sleep_until "$next"
    next=$(next_time)
    night
  done
  ;;
"")
  refuse "name a service (master, worker or scheduler) or a command"
  ;;
*)
  exec "$@"
  ;;
esac
