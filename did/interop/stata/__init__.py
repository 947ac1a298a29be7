"""Stata: its language in this folder, and one module per command in ``commands``."""
