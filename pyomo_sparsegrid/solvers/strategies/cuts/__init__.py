"""Cutting planes, for linear recourse."""
