"""The H2 norm, its gradient and the bound that follows from it."""
