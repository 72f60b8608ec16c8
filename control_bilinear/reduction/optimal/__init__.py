"""Descent to a local optimum: one driver, its objectives and its constraint."""
