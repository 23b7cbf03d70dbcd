# 200 simulated people who each chose a mode five times; the data describes no real place.
data:
  path: choices.csv
  layout: wide
  id: [person, trip]
  panel: person
  choice: mode
  available: {walk: distance < 6}
  holdout: 0.2
utilities:                      # minutes and money
  car: {time: car_time, cost: car_cost}
  bus: {time: bus_time, cost: bus_cost, asc_bus: 1}
  walk: {time: 12 * distance, asc_walk: 1}
logit:
  value_of_time: {hourly: {time: time, cost: cost, scale: 60}}
latent_class:
  classes: [1, 2, 3]
  membership: {model: logit, variables: [income]}
  profile: [distance]
  value_of_time: {hourly: {time: time, cost: cost, scale: 60}}
