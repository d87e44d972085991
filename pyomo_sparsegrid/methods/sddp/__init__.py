"""Stochastic dual dynamic programming (Pereira and Pinto, 1991)."""
