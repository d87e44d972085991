"""Ways to find the first stage on given scenarios."""
