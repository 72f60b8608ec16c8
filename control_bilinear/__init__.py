"""Time- and frequency-limited model reduction of bilinear systems, for python-control."""

from . import models
from .carleman import carleman
from .errors import (
    BilinearError,
    BilinearWarning,
    ConvergenceError,
    ConvergenceWarning,
    DivergentSeriesError,
    UnstableSystemError,
)
from .gramians import gram, hankel_singular_values, series_radius
from .intervals import FrequencyBand, FrequencyBands, TimeWindow
from .io.files import load, save
from .norms.bound import output_error_bound
from .norms.gradient import h2_error_gradient
from .norms.h2 import h2_norm
from .plotting import convergence_plot, error_sigma_plot, hsv_plot
from .reduction.reduce import bilinear_reduce
from .reduction.report import ReductionReport
from .simulation.comparison import Comparison, compare
from .simulation.responses import forced_response, initial_response, step_response
from .system import BilinearSS, bilinear_ss

__version__ = "0.1.0"

__all__ = [
    "BilinearError",
    "BilinearSS",
    "BilinearWarning",
    "Comparison",
    "ConvergenceError",
    "ConvergenceWarning",
    "DivergentSeriesError",
    "FrequencyBand",
    "FrequencyBands",
    "ReductionReport",
    "TimeWindow",
    "UnstableSystemError",
    "bilinear_reduce",
    "bilinear_ss",
    "carleman",
    "compare",
    "convergence_plot",
    "error_sigma_plot",
    "forced_response",
    "gram",
    "h2_error_gradient",
    "h2_norm",
    "hankel_singular_values",
    "hsv_plot",
    "initial_response",
    "load",
    "models",
    "output_error_bound",
    "save",
    "series_radius",
    "step_response",
]
