"""Formulas as text: parsed into a checked tree, which tables of operations evaluate."""
