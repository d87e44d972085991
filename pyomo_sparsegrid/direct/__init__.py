"""The Pyomo solvers that the package registers."""
