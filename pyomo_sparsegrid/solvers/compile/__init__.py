"""From expression graphs to functions and their derivatives."""
