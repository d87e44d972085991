"""One analysis of a model: its stages, states, decisions, and uses of statistics."""
