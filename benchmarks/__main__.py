"""python -m benchmarks [kernel] [estimate] [aggregate] [peers] [classes]"""

import sys

from benchmarks import aggregate, classes, estimate, kernel, peers

BENCHMARKS = {
    "kernel": kernel,
    "estimate": estimate,
    "aggregate": aggregate,
    "peers": peers,
    "classes": classes,
}

for name in sys.argv[1:] or BENCHMARKS:
    for figure in BENCHMARKS[name].figures():
        print(figure, flush=True)
