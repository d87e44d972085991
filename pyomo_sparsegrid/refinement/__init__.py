"""Choose scenarios until the estimated error is within a tolerance."""
