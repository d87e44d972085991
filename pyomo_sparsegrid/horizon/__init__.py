"""A deterministic model over time, read as a chain of stages."""
