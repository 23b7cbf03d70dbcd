"""What a reader calls each model that a study names."""

MODEL_NAMES = {
    "glam": "GLAM logit",
    "logit": "logit",
    "latent_class": "latent class model",
    "mnl": "logit on log shares",
    "nested": "nested logit on log shares",
    "ipdl": "inverse product differentiation logit",
    "rcl": "random coefficient logit",
    "neighbour_shares": "neighbours' shares",
}
