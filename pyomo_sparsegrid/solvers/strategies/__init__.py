"""Ways to find the first stage on given scenarios, and the choice between them."""
