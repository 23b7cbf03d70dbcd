"""Fitted models in one table: its contents, its layout, and the formats that it is written in."""
