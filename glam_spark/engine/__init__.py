"""The interfaces that a back end implements, and the Arrow and NumPy code that both share."""
