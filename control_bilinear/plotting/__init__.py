"""Plots. Like python-control's, they take `ax`, return a `ControlPlot` and never call `show`."""

from .models import convergence_plot, error_sigma_plot, hsv_plot

__all__ = ["convergence_plot", "error_sigma_plot", "hsv_plot"]
