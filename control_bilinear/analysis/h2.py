"""The H2 norm, of a system or of its difference from a small model."""

import math
from typing import Any

import control as ct
import numpy as np

from .._linalg.matrices import Array
from ..equation.error import RESOLVED, H2Error
from ..equation.gramians import Gramians
from ..equation.rounding import LOST
from ..equation.schur import SchurForm, left
from ..equation.spec import NormSpec
from ..errors import warn
from ..intervals import Interval, describe, finite_bands
from ..solvers import check_solver
from ..solvers.criteria import Criterion, norm_settles
from ..system.bilinear import BilinearSS
from ..system.convert import as_bilinear
from ..system.dynamics import Dynamics
from .cancellation import RECOMPUTE_ABOVE, factored_norm, has_response, warn_lost
from .parts import Parts
from .preparation import about_rest, checked_form, response_analysis


def h2_norm(
    sys: BilinearSS | ct.StateSpace,
    interval: Interval = None,
    *,
    terms: int | None = None,
    input_scale: Any = None,
    solver: str = "auto",
) -> float:
    r"""Compute the H2 norm on an interval.

    .. math:: \|S\|^2 = \operatorname{trace}(C P C^T)

    with the Gramian P of `gram`. On a finite band, D adds
    :math:`2 \operatorname{trace}(C F(A) B D^T) + \|D\|_F^2 (\omega_2 - \omega_1) / \pi`.

    ``h2_norm(sys - rom)`` is the error of a reduced model. For a compressed plant it includes the
    estimated error of the compression, as ``rom.reduction.error`` does.

    The trace gives the squared norm, so rounding errors hide a norm below about 1e-8 of the size
    of the excited states, as for a far sensor or a very good model. The norm of a small system
    is then recomputed from a factor of P. That gives four digits or more, or for a difference an
    error of 1e-12 of the norms of its parts. Otherwise a warning says that the norm is lost in
    rounding.

    With a drift or an offset, this is the norm of the deviations from the steady state at u = 0.
    A pole on the axis that nothing excites, or that no output sees, is left out.

    Parameters
    ----------
    sys : BilinearSS or StateSpace
        The system.
    interval, terms, input_scale, solver : optional
        As for `gram`.

    Returns
    -------
    float
        The norm. It is infinite, with a warning, if D is not zero and the interval is no
        finite band.

    Raises
    ------
    UnstableSystemError, DivergentSeriesError
        If the Gramian does not exist.

    Examples
    --------
    >>> round(cb.h2_norm(cb.BilinearSS(-1, 1, 1, 1)), 12)
    1.0
    >>> round(cb.h2_norm(cb.models.illustrative(), cb.TimeWindow(0, 0.5)), 6)
    1.54407
    """
    sys = as_bilinear(sys)
    spec = NormSpec.read(sys, interval, terms, input_scale)
    check_solver(solver)
    D, bands = sys.D * spec.scales(sys.ninputs), finite_bands(interval)

    def pose(dynamics: Dynamics) -> tuple[Dynamics, tuple[Parts, SchurForm | None]]:
        parts = Parts(about_rest(dynamics))
        large, rest = parts.split()
        return large, (parts, None if rest is None else checked_form(rest, spec))

    with response_analysis(Dynamics.of(sys), spec, solver, pose) as (prepared, (parts, small)):
        if D.any() and not bands:
            warn(
                f"D is not zero, so the H2 norm on {describe(interval)} is infinite; "
                "use a finite FrequencyBand, or subtract D"
            )
            return math.inf
        plant = prepared.solve(spec, error_criterion(small, D)).plant
        squared, doubt = _squared_norm(plant, small, D)
    # A system of several decoupled parts is taken for a difference sys - rom. Such an error norm is
    # needed to three digits at most, so it gets the looser tolerance.
    if doubt < (LOST if parts.count > 1 else RECOMPUTE_ABOVE) * squared:
        return math.sqrt(squared)
    if not D.any():
        if not has_response(parts.whole, spec.terms) or parts.cancel():
            return 0.0
        if (norm := factored_norm(parts.whole, spec, parts.count > 1)) is not None:
            return norm
    if not doubt < LOST * squared:
        warn_lost("the H2 norm", spec, math.sqrt(squared + doubt))
    return math.sqrt(squared)


def _squared_norm(plant: Gramians, small: SchurForm | None, D: Array) -> tuple[float, float]:
    """‖S - R‖² for the plant S and an optional small model R, and its possible rounding error."""
    direct = _feedthrough(D, plant, small)
    if small is None:
        return max(plant.squared_norm + direct, 0), plant.rounding.worst
    error = H2Error(plant, small)
    squared = max(error.difference + direct, 0)
    # `plant.gap` is the H2 error of projecting a large plant. For a result comparable to ‖S‖ it is
    # a second-order term, so it is added only if ‖S - R‖ < ‖S‖ / 2.
    gap = plant.gap if squared < plant.squared_norm / 4 else 0
    lost = sum(part.rounding.worst for part in (plant, error.own) if part.is_lost)
    return squared + gap**2, LOST * RESOLVED * error.doubt + lost


def error_criterion(small: SchurForm | None, D: Array | None = None) -> Criterion[Gramians]:
    """The sparse solver's stopping test: convergence of ‖S - R‖, or of ‖S‖ if `small` is None."""

    def size(plant: Gramians) -> float:
        squared = plant.squared_norm if small is None else H2Error(plant, small).difference
        if D is not None:
            squared += _feedthrough(D, plant, small)
        return math.sqrt(max(squared, 0))

    return Criterion(norm_settles(size))


def _feedthrough(D: Array, plant: Gramians, small: SchurForm | None) -> float:
    """The terms that the feedthrough D adds to ‖plant - small‖² on finite frequency bands."""
    if not D.any():
        return 0.0
    form, bands = plant.form, finite_bands(plant.spec.interval)
    mean = form.C @ left(form.A.band(bands), form.B)
    if small is not None:
        mean -= small.C @ left(small.A.band(bands), small.B)
    width = sum(band.high - band.low for band in bands)
    return float(np.vdot(2 * mean + D * width / np.pi, D))
