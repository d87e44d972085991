"""What a statistic computes from its losses, and how a solver is told so."""
