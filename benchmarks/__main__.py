"""python -m benchmarks [NAME ...]"""

import sys

from benchmarks import (
    aggregate,
    classes,
    commands,
    embedded,
    estimate,
    forecasts,
    joins,
    kernel,
    mixed,
    nightly,
    peers,
    policy,
    posterior,
    resampling,
    routes,
    scale,
    spark,
    year,
)

BENCHMARKS = {
    "commands": commands,
    "embedded": embedded,
    "joins": joins,
    "kernel": kernel,
    "estimate": estimate,
    "aggregate": aggregate,
    "resampling": resampling,
    "policy": policy,
    "posterior": posterior,
    "forecasts": forecasts,
    "routes": routes,
    "nightly": nightly,
    "scale": scale,
    "spark": spark,
    "year": year,
    "peers": peers,
    "classes": classes,
    "mixed": mixed,
}

for name in sys.argv[1:] or BENCHMARKS:
    for figure in BENCHMARKS[name].figures():
        print(figure, flush=True)
