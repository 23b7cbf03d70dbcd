"""Benchmarks of speed, memory and accuracy, and their targets. See docs/benchmarks.md.

Each module that `python -m benchmarks` runs has a `figures()`, which yields the lines to print.
"""
