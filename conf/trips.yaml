# A row for each trip. Make the simulated data first: glam-spark simulate glam-demo
data:
  path: ../glam-demo/trips
  layout: trips
  alternative: mode
  where: distance < 10
  segment: '"low" if segment in ["low_income", "student"] else "other"'
  holdout: 0.2
aggregate:
  by: [origin, destination]
  min_trips: 20
  fill: {coarser: [origin, destination], regression: distance}
utilities:
  "*": {time: (time + access + egress) / 60, cost: cost}    # terms that every mode has
  driving: {asc_driving: 1}
  transit: {asc_transit: 1, transfers: transfers}
  ondemand: {asc_ondemand: 1}
  biking: {asc_biking: 1}
  walking: {asc_walking: 1}
bounds:
  time: {max: 0}
  cost: {max: -0.01}
estimate:
  clusters: 2
assign:
  locations: [[origin_lon, origin_lat], [dest_lon, dest_lat]]
