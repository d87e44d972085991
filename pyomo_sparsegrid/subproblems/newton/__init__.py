"""Newton's method on many scenarios at once."""
