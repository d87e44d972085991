"""Sparse, tensor, positive and adaptive grids."""
