"""From a distribution to nodes and weights. Nothing here imports Pyomo."""
