# The nested recursive logit with link size, on the invented town of routes.yaml.
network: {links: town/links.csv, nodes: town/nodes.csv, paths: town/paths.csv}
route_choice:
  utility:
    time: minutes
    left_turn: -3.1 < angle < -0.5236
    u_turn: u_turn
  scale: {scale_choices: out_degree}
  link_size: {time: -2, left_turn: -1, u_turn: -20}
  fixed: {u_turn: -20}
report: {}
