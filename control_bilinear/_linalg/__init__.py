"""Linear algebra on plain matrices, without any notion of a dynamical system."""
