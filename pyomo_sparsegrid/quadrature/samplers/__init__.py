"""Monte Carlo, quasi-Monte Carlo and importance samples."""
