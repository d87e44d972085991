"""Finding Ipopt, the embedded Ipopt, the direct solver and its refinement."""
