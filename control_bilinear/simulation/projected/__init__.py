"""Projection of large plants on a basis that grows from the residuals of simulated states."""
