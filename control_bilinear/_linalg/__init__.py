"""Matrices, their factors and their functions. Nothing here knows of a system."""
