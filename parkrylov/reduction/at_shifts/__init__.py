"""Reduction at given shifts to a given size."""
