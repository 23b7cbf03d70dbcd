# A row for each market. The numbers in markets.csv are invented.
data:
  path: markets.csv
  layout: wide
  id: [origin, destination]
  counts: {car: car, bus: bus, walk: walk}      # alternative: column
  available: {walk: km <= 6}
  holdout: origin == "D"
utilities:                                      # alternative: {parameter: expression}
  car: {time: car_minutes / 60, cost: parking + 0.2 * km}
  bus: {time: bus_minutes / 60, cost: fare, asc_bus: 1}
  walk: {time: km / 5, asc_walk: 1}
bounds:
  time: {max: 0}
  cost: {max: -0.01}
estimate:
  tolerance: 0.2
assign:
  neighbours: 2
  features: [km]
policy:
  cost_parameter: cost
  units: {money: pounds, time: hour}
  responses: {fare: {column: fare}}
  value_of_time: [time]
  scenarios:
    dearer_parking: {where: destination == "A", changes: {column: parking, add: 2}}
