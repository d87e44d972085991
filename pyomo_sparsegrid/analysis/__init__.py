"""Evidence about a solved model, and the hand-over to mpi-sppy."""
