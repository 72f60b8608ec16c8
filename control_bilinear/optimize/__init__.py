"""Minimization that knows nothing of its objectives."""
