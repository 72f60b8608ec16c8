"""Exports of a model for use outside python-control: C code, an FMU, or a CasADi function."""
