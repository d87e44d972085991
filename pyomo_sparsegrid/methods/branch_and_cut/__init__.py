"""Branch and cut for integers over linear recourse."""
