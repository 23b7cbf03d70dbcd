"""Recursive and nested recursive logit (Mai, Fosgerau and Frejinger)."""
