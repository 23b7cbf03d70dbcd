"""python -m benchmarks [kernel] [estimate] [aggregate] [resampling] [peers] [classes]"""

import sys

from benchmarks import aggregate, classes, estimate, kernel, peers, resampling

BENCHMARKS = {
    "kernel": kernel,
    "estimate": estimate,
    "aggregate": aggregate,
    "resampling": resampling,
    "peers": peers,
    "classes": classes,
}

for name in sys.argv[1:] or BENCHMARKS:
    for figure in BENCHMARKS[name].figures():
        print(figure, flush=True)
