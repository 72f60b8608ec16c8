"""Gramians, norms, the gradient of the error and the output bound."""
