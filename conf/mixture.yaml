# Latent classes with Gaussian-Bernoulli membership, on the simulated people of choices.yaml.
data:
  path: choices.csv
  layout: wide
  id: [person, trip]
  panel: person
  choice: mode
  available: {walk: distance < 6}
utilities:
  car: {time: car_time, cost: car_cost}
  bus: {time: bus_time, cost: bus_cost, asc_bus: 1}
  walk: {time: 12 * distance, asc_walk: 1}
latent_class:
  classes: 2
  membership: {model: mixture, continuous: [income]}
  starts: 8
report: {}
