"""Graphs as CasADi functions that run on many scenarios at once."""
