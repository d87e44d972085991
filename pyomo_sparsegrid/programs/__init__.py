"""From templates and Pyomo expressions to arrays that a solver takes."""
