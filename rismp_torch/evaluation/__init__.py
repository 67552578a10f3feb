"""Metrics, bounds and the Monte Carlo runner: the part of the package that sees the truth."""
