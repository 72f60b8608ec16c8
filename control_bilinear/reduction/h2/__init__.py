"""Reduction for a small H2 error."""
