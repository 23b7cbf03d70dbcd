# GLAM with a control function, tuning and errors, against the paper's benchmark models.
# Make the simulated data first: glam-spark simulate glam-demo
data: {path: ../glam-demo/trips, layout: trips, alternative: mode, segment: segment, holdout: 0.2}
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
groups:                         # the nests, and where instruments come from
  auto: [[driving, ondemand, carpool], [transit, biking, walking]]
  waiting: [[transit, ondemand, carpool], [driving, biking, walking]]
instruments: {endogenous: {cost: [ondemand]}, from_groups: [time]}
estimate:
  tune: {clusters: [1, 2], neighbours: [3, 5, 10]}
  bootstrap: 30
assign: {locations: [[origin_lon, origin_lat], [dest_lon, dest_lat]]}
compare:                        # with the `rcl` extra installed, add rcl
  models: [mnl, nested, ipdl, logit, neighbour_shares]
report: {}
