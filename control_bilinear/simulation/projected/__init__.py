"""Large plants, projected on a basis that grows from the residuals of simulated states."""
