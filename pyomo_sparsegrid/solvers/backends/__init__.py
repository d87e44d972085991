"""Ipopt, embedded or as an executable, HiGHS, and any Pyomo solver."""
