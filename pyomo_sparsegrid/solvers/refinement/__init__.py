"""Solving to a tolerance: more scenarios, an error estimate, and its checks."""
