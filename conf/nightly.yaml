# Re-estimated each night on the last 28 days. Make the simulated data first:
#   glam-spark simulate glam-days --days 30
data:
  path: ../glam-days/trips          # with a folder for each day, such as day=2026-01-31
  layout: trips
  alternative: mode
  holdout: 0.2
warehouse: ../glam-days/nightly
nightly:
  date: day
  days: 28
  max_accuracy_drop: 0.02           # against the current run
  keep: 14                          # older runs are removed
aggregate:
  by: [origin, destination, segment]
  min_trips: 5
  fill: {coarser: [origin, destination], regression: distance}
utilities:
  "*": {time: (time + access + egress) / 60, cost: cost}
  driving: {asc_driving: 1}
  transit: {asc_transit: 1}
  ondemand: {asc_ondemand: 1}
  biking: {asc_biking: 1}
  walking: {asc_walking: 1}
bounds: {time: {max: 0}, cost: {max: -0.01}}
estimate: {method: posterior, clusters: 2}
assign: {locations: [[origin_lon, origin_lat], [dest_lon, dest_lat]]}
policy: {cost_parameter: cost, value_of_time: [time]}    # its drift is recorded
report: {}
