# The logit with externalities, and a toll at equilibrium, on the simulated people of choices.yaml.
data:
  path: choices.csv
  layout: wide
  id: [person, trip]
  choice: mode
  available: {walk: distance < 6}
utilities:
  car: {time: car_time, cost: car_cost}
  bus: {time: bus_time, cost: bus_cost, asc_bus: 1}
  walk: {time: 12 * distance, asc_walk: 1}
logit:
  externality: {slopes: {car: {time: 0.02}}}      # read docs/congestion.md before relying on it
policy:
  cost_parameter: cost
  scenarios:
    toll:
      changes: {alternative: car, column: car_cost, add: 3}
      congestion: {alternative: car, column: car_time, saturation: 1.1}
report: {}
