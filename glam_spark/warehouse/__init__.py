"""Stored results: Delta tables, runs, exports and saved models."""
