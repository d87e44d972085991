"""Univariate rules for any marginal."""
