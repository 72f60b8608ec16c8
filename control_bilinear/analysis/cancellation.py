"""Recompute an H2 norm or Hankel singular values lost to cancellation, or else warn."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._linalg.matrices import EPS, Array, frobenius
from .._runtime.threads import one_blas_thread
from ..equation.factored import FactoredSeries, OverBudget
from ..equation.gramians import Gramians
from ..equation.realization import Realization
from ..equation.spec import NormSpec
from ..errors import warn
from ..intervals import describe
from ..simulation.scales import reached_states
from ..system.dynamics import Dynamics

#: Largest model that is recomputed by `FactoredSeries`. A larger one would use up the operation
#: budget before the first Volterra term.
_MAX_STATES = 400
#: Number of quadrature refinement levels that are tried, until two successive ones agree.
_REFINEMENT_LEVELS = 3
#: Relative tolerance to which the results of two successive levels must agree.
_AGREEMENT_TOL = 1e-4
#: For a difference of systems, two levels also agree if their norms differ by less than this
#: tolerance, a few thousand eps, relative to the norm without cancellation, ‖|C| |L|‖.
_DIFFERENCE_TOL = 1e-12
#: Estimated relative error of the squared H2 norm above which a result is recomputed.
RECOMPUTE_ABOVE = 1e-6


def has_response(dynamics: Dynamics, terms: int | None) -> bool:
    """False if the output is structurally zero: no path of nonzeros leads from B to C."""
    assert dynamics.C is not None
    driven, seen = abs(dynamics.B).max(1) > 0, abs(dynamics.C).max(0) > 0
    if not (driven.any() and seen.any()):
        return False
    if dynamics.E is not None and not dynamics.E.diagonal().all():
        # With zeros on the diagonal of E, row k need not be the equation of state k, so the path
        # search does not apply.
        return True
    linked = dynamics._replace(N=()) if terms == 1 else dynamics
    return bool(seen[reached_states(linked, driven)].any())


def factored_norm(dynamics: Dynamics, spec: NormSpec, is_difference: bool) -> float | None:
    """The H2 norm without D, as ‖C L‖ for a Gramian factor L; None if it is not confirmed."""

    def norm(model: Realization, level: int) -> tuple[Array, float]:
        L = FactoredSeries(model, spec, level).factor()
        floor = _DIFFERENCE_TOL * frobenius(abs(model.C) @ abs(L)) if is_difference else 0
        return np.array([frobenius(model.C @ L)]), floor

    values = _confirmed(dynamics, spec, norm)
    return None if values is None else float(values[0])


def checked_hankel_values(dynamics: Dynamics, plant: Gramians) -> Array:
    """The Hankel singular values, recomputed from Gramian factors if they may be inaccurate.

    Warns if they are lost in rounding and cannot be recomputed.
    """
    spec, hsv = plant.spec, plant.balancing.hsv
    if plant.rounding.worst < RECOMPUTE_ABOVE * plant.squared_norm:
        return hsv
    if not has_response(dynamics, spec.terms):
        return np.zeros_like(hsv)

    def values(model: Realization, level: int) -> tuple[Array, float]:
        dual = Realization(model.A.T, model.N.transposed, model.C.T, model.B.T)
        L, R = (FactoredSeries(side, spec, level).factor() for side in (model, dual))
        hsv = np.linalg.svd(R.T @ L, compute_uv=False)
        return np.pad(hsv, (0, model.order - len(hsv))), 0

    if (again := _confirmed(dynamics, spec, values)) is not None:
        return again
    if plant.is_lost:
        blur = math.sqrt(
            EPS * plant.equation.amplification * frobenius(plant.P) * frobenius(plant.Q)
        )
        warn_lost("each Hankel value", spec, hsv[0] + blur)
    return hsv


def _confirmed(
    dynamics: Dynamics, spec: NormSpec, compute: Callable[[Realization, int], tuple[Array, float]]
) -> Array | None:
    """The values on which two successive refinement levels agree, or None if no two do.

    ``compute(model, level)`` returns the values, largest first, and an absolute tolerance for them.
    """
    if len(dynamics.B) > _MAX_STATES:
        return None
    model, (on_N, on_B) = Realization.of(dynamics), spec.factors(dynamics)
    model = replace(model, N=model.N.scaled(on_N), B=model.B * on_B)
    with np.errstate(all="ignore"), one_blas_thread(), contextlib.suppress(OverBudget):
        before, _ = compute(model, 0)
        for level in range(1, _REFINEMENT_LEVELS):
            values, floor = compute(model, level)
            if abs(values - before).max() < max(_AGREEMENT_TOL * values[0], floor):
                return values
            before = values
    return None


def warn_lost(what: str, spec: NormSpec, level: float) -> None:
    """Warn that the result `what` is lost in rounding, and may be as large as `level`."""
    warn(
        f"{what} on {describe(spec.interval)} is lost in rounding: it may be anything up to about "
        f"{level:.1e}. The outputs see too little of what the inputs excite, or parts of the "
        "system cancel."
    )
