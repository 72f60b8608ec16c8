"""Reduction for given inputs, by the error in simulation."""
