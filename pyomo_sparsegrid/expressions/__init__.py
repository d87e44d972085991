"""The expression graph, and its evaluation in NumPy, CasADi and Pyomo."""
