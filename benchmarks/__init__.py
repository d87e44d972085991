"""Measurements, each run as ``python -m benchmarks.<name>`` from the checkout."""
