"""python -m benchmarks [kernel] [estimate] [aggregate]"""

import sys

from benchmarks import aggregate, estimate, kernel

BENCHMARKS = {"kernel": kernel, "estimate": estimate, "aggregate": aggregate}

for name in sys.argv[1:] or BENCHMARKS:
    for figure in BENCHMARKS[name].figures():
        print(figure, flush=True)
