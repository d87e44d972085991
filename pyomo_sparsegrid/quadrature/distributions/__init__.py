"""Distributions, as independent base variables and a map to the parameters."""
