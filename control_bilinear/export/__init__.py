"""A model for use outside Python: as C, as an FMU, and in CasADi."""
