"""The solver ``"sparsegrid"``: from a model to checked results."""
