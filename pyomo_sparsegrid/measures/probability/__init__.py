"""The probability that inequalities hold, and the forms that solvers can take it in."""
