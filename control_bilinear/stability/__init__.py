"""Stability over a range of inputs, on bare arrays."""
