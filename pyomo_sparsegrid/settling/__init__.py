"""Settle the decisions that the objective leaves open."""
