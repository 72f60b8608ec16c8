"""Time- and frequency-limited model reduction of bilinear systems, for python-control."""

from .errors import (
    BilinearError,
    BilinearWarning,
    ConvergenceError,
    ConvergenceWarning,
    DivergentSeriesError,
    UnstableSystemError,
)
from .intervals import FrequencyBand, FrequencyBands, TimeWindow
from .reduction.report import ReductionReport
from .system import BilinearSS, bilinear_ss

__version__ = "0.1.0"
from . import models
from .carleman import carleman
from .gramians import gram, hankel_singular_values, series_radius
from .norms.h2 import h2_error_gradient, h2_norm
from .reduction.reduce import bilinear_reduce
from .io.files import load, save
from .simulation.responses import forced_response, initial_response, step_response
