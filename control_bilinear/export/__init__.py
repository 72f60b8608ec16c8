"""A model as source code, for a controller that has no Python."""
