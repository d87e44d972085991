"""Check an answer before it is called optimal, infeasible or unbounded."""
