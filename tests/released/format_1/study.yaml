# warehouse.tar.gz has simulated trips and two runs of this study in format 1: a plain one, from
# before `runs` had the column `publishes`, and a nightly one. Never write it again.
name: example
warehouse: warehouse
data: {path: trips, layout: trips, alternative: mode, holdout: 0.2}
aggregate: {by: [origin, destination], fill: {regression: distance}}
utilities:
  "*": {time: time / 60, cost: cost}
  driving: {asc_driving: 1}
estimate: {}
assign: {locations: [[origin_lon, origin_lat]]}
nightly: {date: day, days: 2}
