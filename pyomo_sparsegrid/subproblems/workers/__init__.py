"""Share batches of scenarios among processes."""
