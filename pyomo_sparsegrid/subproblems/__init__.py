"""Solve one stage's scenarios, with the stages before it fixed."""
