"""Policy questions put to any fitted model: NumPy on blocks, no Spark and no I/O."""
