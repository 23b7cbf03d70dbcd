"""The jobs: each reads, calls a model, and returns its tables and a summary."""
