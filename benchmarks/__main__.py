"""Run the named benchmarks, or all of them: python -m benchmarks [NAME ...]"""

import sys
from importlib import import_module

BENCHMARKS = (
    "waits",
    "commands",
    "embedded",
    "joins",
    "kernel",
    "estimate",
    "aggregate",
    "resampling",
    "policy",
    "posterior",
    "forecasts",
    "routes",
    "nightly",
    "scale",
    "spark",
    "year",
    "peers",
    "classes",
    "mixed",
)

names = sys.argv[1:] or BENCHMARKS
if unknown := [name for name in names if name not in BENCHMARKS]:
    sys.exit(f"no benchmark is named {unknown[0]}; choose from {', '.join(BENCHMARKS)}")
for name in names:
    for figure in import_module(f"benchmarks.{name}").figures():
        print(figure, flush=True)
