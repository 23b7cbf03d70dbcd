"""The study file: its schema, its loader and its expression language."""
