"""Model reduction of bilinear systems, for python-control."""

from . import models
from .analysis.bound import output_error_bound
from .analysis.gradient import h2_error_gradient
from .analysis.gramians import gram, hankel_singular_values, series_radius
from .analysis.h2 import h2_norm
from .comparison import Comparison, compare
from .errors import (
    BilinearError,
    BilinearWarning,
    ConvergenceError,
    ConvergenceWarning,
    DivergentSeriesError,
    UnstableSystemError,
)
from .export.c import export_c
from .export.casadi import to_casadi
from .export.fmu import export_fmu
from .identification.fit import bilinear_fit
from .identification.states import estimate_state
from .input_range import InputRange
from .intervals import FrequencyBand, FrequencyBands, TimeWindow
from .io.files import load, save
from .kalman.design import kalman_filter
from .plotting import convergence_plot, error_sigma_plot, hsv_plot
from .reduction.reduce import bilinear_reduce
from .reduction.report import ReductionReport
from .simulation.responses import forced_response, initial_response, step_response
from .system.bilinear import BilinearSS
from .system.carleman import carleman
from .system.convert import bilinear_ss
from .system.descriptor import descriptor
from .system.map_inputs import map_inputs
from .system.mapped import MappedSS
from .system.second_order import second_order
from .worst_case import worst_case

__version__ = "0.2.0"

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
    "InputRange",
    "MappedSS",
    "ReductionReport",
    "TimeWindow",
    "UnstableSystemError",
    "bilinear_fit",
    "bilinear_reduce",
    "bilinear_ss",
    "carleman",
    "compare",
    "convergence_plot",
    "descriptor",
    "error_sigma_plot",
    "estimate_state",
    "export_c",
    "export_fmu",
    "forced_response",
    "gram",
    "h2_error_gradient",
    "h2_norm",
    "hankel_singular_values",
    "hsv_plot",
    "initial_response",
    "kalman_filter",
    "load",
    "map_inputs",
    "models",
    "output_error_bound",
    "save",
    "second_order",
    "series_radius",
    "step_response",
    "to_casadi",
    "worst_case",
]
