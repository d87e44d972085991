"""Ipopt, HiGHS, and any Pyomo solver."""
