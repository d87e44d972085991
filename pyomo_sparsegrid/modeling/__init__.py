"""The Pyomo components, and the one analysis of a block that every route shares."""
