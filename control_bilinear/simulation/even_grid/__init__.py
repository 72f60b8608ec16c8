"""Samples on an even grid, for small dense models: all steps and traces share their matrices."""
