"""From a deterministic model to a stochastic one."""
