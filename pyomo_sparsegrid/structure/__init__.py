"""What one analysis finds out about a whole model: its sizes, and the model in those units."""
