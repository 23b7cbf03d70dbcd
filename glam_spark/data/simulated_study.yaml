# A study of SIMULATED trips, with the utilities of the GLAM paper's Eqs. 33-38.
# The tastes that made the trips are in truth/.
name: simulated
warehouse: warehouse
data:
  path: trips
  layout: trips                 # a row is a trip, with the attributes of its own mode only
  alternative: mode
  segment: segment
  holdout: 0.2
aggregate:
  by: [origin, destination, segment]
  min_trips: 5
  fill:                         # for the modes that nobody in a market chose
    coarser: [origin, destination]
    regression: distance
utilities:
  driving: {time_auto: time / 60, cost: cost, asc_driving: 1}
  transit:
    time_in_vehicle: time / 60
    time_access: access / 60
    time_egress: egress / 60
    transfers: transfers
    cost: cost
    asc_transit: 1
  ondemand: {time_auto: time / 60, cost: cost, asc_ondemand: 1}
  biking: {time_active: time / 60, asc_biking: 1}
  walking: {time_active: time / 60, asc_walking: 1}
  carpool: {time_auto: time / 60, cost: cost}
bounds:
  time_auto: {max: 0}
  time_in_vehicle: {max: 0}
  time_access: {max: 0}
  time_egress: {max: 0}
  time_active: {max: 0}
  transfers: {max: 0}
  cost: {max: -0.01}
groups:                         # the paper's two dimensions
  auto: [[driving, ondemand, carpool], [transit, biking, walking]]
  waiting: [[transit, ondemand, carpool], [driving, biking, walking]]
instruments:                    # the column `surge`, unused here, moves both the fare and demand
  endogenous: {cost: [ondemand]}
  from_groups: [time_auto, time_in_vehicle, time_active]
estimate:
  clusters: 2
assign:
  neighbours: 3
  locations: [[origin_lon, origin_lat], [dest_lon, dest_lat]]
compare: {models: [mnl, logit, neighbour_shares]}
policy:
  cost_parameter: cost
  units: {money: dollars, time: hour}
  responses:
    fare: {alternative: transit, column: cost}
    driving_time: {alternative: driving, column: time}
  value_of_time: [time_auto, time_in_vehicle]
  compensating_variation: [driving]
  tolls: [5]
  scenarios:
    congestion_toll:            # on driving into the town at 12 km east
      where: -75.89 < dest_lon < -75.82
      changes: {alternative: driving, column: cost, add: 3}
  sweeps:
    toll_level: {alternative: driving, column: cost, add: [0, 2, 4, 6, 8, 10]}
  discount:                     # half fares, into the zones where they add the most trips
    {alternative: transit, column: cost, rate: 0.5, zones: destination, max_zones: 10, budget: [1000, 2000, 5000, 10000]}
report:
  title: A simulated region
  note: "This data is simulated: it describes no real place."
