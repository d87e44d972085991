"""A small master problem, for blocks with states or smooth recourse."""
