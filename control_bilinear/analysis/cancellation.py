"""Recompute a result that was lost to cancellation, and warn if that fails too."""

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

#: A larger model would use up the budget of the factored form before its first term.
_MOST_STATES = 400
#: The levels of refinement that are tried, until two in a row agree to this share.
_LEVELS, _AGREEMENT = 3, 1e-4
#: The absolute tolerance for the norm of a difference, relative to its parts: some thousand eps.
_EQUAL = 1e-12
#: A result is recomputed if its squared norm may have a relative error above this.
RECOMPUTE_ABOVE = 1e-6


def has_response(dynamics: Dynamics, terms: int | None) -> bool:
    """False if no chain of nonzero entries leads from an input to an output."""
    assert dynamics.C is not None
    driven, seen = abs(dynamics.B).max(1) > 0, abs(dynamics.C).max(0) > 0
    if not (driven.any() and seen.any()):
        return False
    if dynamics.E is not None and not dynamics.E.diagonal().all():
        return True  # equation k need not be that of state k
    linked = dynamics._replace(N=()) if terms == 1 else dynamics
    return bool(seen[reached_states(linked, driven)].any())


def factored_norm(dynamics: Dynamics, spec: NormSpec, is_difference: bool) -> float | None:
    """The H2 norm without D, or None if the factored form cannot confirm one."""

    def norm(model: Realization, level: int) -> tuple[Array, float]:
        L = FactoredSeries(model, spec, level).factor()
        floor = _EQUAL * frobenius(abs(model.C) @ abs(L)) if is_difference else 0
        return np.array([frobenius(model.C @ L)]), floor

    values = _confirmed(dynamics, spec, norm)
    return None if values is None else float(values[0])


def checked_hankel_values(dynamics: Dynamics, plant: Gramians) -> Array:
    """The Hankel values, recomputed from factors if inaccurate. Warns if they stay lost."""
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
    """Values on which two levels agree, or None. `compute` also gives an absolute tolerance."""
    if len(dynamics.B) > _MOST_STATES:
        return None
    model, (on_N, on_B) = Realization.of(dynamics), spec.factors(dynamics)
    model = replace(model, N=model.N.scaled(on_N), B=model.B * on_B)
    with np.errstate(all="ignore"), one_blas_thread(), contextlib.suppress(OverBudget):
        before, _ = compute(model, 0)
        for level in range(1, _LEVELS):
            values, floor = compute(model, level)
            if abs(values - before).max() < max(_AGREEMENT * values[0], floor):
                return values
            before = values
    return None


def warn_lost(what: str, spec: NormSpec, level: float) -> None:
    """Say that a result is rounding, and how large it may be."""
    warn(
        f"{what} on {describe(spec.interval)} is lost in rounding: it may be anything up to about "
        f"{level:.1e}. The outputs see too little of what the inputs excite, or parts of the "
        "system cancel."
    )
