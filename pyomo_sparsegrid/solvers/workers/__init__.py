"""Where batches of scenarios are solved: here, in local processes, or on an executor."""
