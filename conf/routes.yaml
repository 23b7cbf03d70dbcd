# An invented town of 25 crossings as GMNS tables, with simulated paths.
network:
  links: town/links.csv
  nodes: town/nodes.csv
  paths: town/paths.csv
  demand: town/demand.csv
route_choice:
  utility:
    time: minutes
    left_turn: -3.1 < angle < -0.5236
    u_turn: u_turn
  fixed: {u_turn: -20}
  holdouts: 5
  skim_labels: {mode: car}
