"""From a block and a quadrature to a plain Pyomo model."""
