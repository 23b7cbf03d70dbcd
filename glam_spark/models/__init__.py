"""The mathematics: NumPy and Numba over blocks, with no Spark and no I/O."""
