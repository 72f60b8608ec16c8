"""The second-order Taylor expansion of a black-box function, in unknown units."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._linalg.matrices import EPS, Array

Function = Callable[[Array], Array]

#: The first step, relative to the variable or to 1; not round, so that it misses special points.
_FIRST_STEP = 0.13
#: After so many halvings the step is 3e-14 of the first, near rounding: the function is not smooth.
_HALVINGS = 45
#: The last Richardson correction, relative to the change over a step, that leaves about 1e-9.
_CONVERGED = 1e-7
#: The floor on a component's scale, relative to the largest; one like x³ has no scale of its own.
_SCALE_FLOOR = 1e-3
#: A slope below the first, over less than the second fraction of the step, means zero derivatives.
_FLAT, _SHORT = 1e-12, 1e-4
#: The relative rounding of a second difference, which the h⁻² and the extrapolation amplify.
_ROUNDING = 1000 * EPS
#: An equilibrium's largest residual, relative to the change over a step; root finders leave less.
_ROOT_TOL = 1e-4


class Expansion(NamedTuple):
    """A value, its Jacobian and its Hessians, with the step that suited each variable."""

    value: Array
    first: Array
    second: Array
    steps: Array

    def _changes(self) -> Array:
        """How much each component changes over one step."""
        return abs(self.first) @ self.steps + abs(self.second) @ self.steps @ self.steps

    def is_off_zero(self, rows: slice) -> bool:
        """Whether these components are further from zero than a root finder leaves them."""
        return bool((abs(self.value) > _ROOT_TOL * self._changes())[rows].any())

    def is_curved(self, rows: slice, first: slice, second: slice) -> bool:
        """Whether these second derivatives matter."""
        effect = abs(self.second) * np.outer(self.steps, self.steps)
        return bool(
            (effect > _CONVERGED * self._changes()[:, None, None])[rows, first, second].any()
        )


def expand(function: Function, point: Array) -> Expansion:
    """Central differences with Richardson extrapolation, good to about 1e-9."""

    def tolerant(z: Array) -> Array:
        try:
            return np.asarray(function(z), dtype=float)
        except (ArithmeticError, ValueError):  # a trial step may leave the function's domain
            return np.full_like(value, np.nan)

    value, size = np.asarray(function(point), dtype=float), len(point)
    if not np.isfinite(value).all():
        raise ValueError("nlsys returns NaN or infinity at (x0, u0); it must be smooth there")
    with np.errstate(all="ignore"):
        axes = np.diag(_FIRST_STEP * np.maximum(abs(point), 1))
        along = [_converged(tolerant, point, value, axis, 0 * value) for axis in axes]
        steps = axes.diagonal() * [share for share, _, _ in along]
        axes, first = np.diag(steps), np.column_stack([slope for _, slope, _ in along])
        second, shares = np.zeros((*first.shape, size)), np.ones((size, size))
        for i, (_, _, curve) in enumerate(along):
            second[:, i, i] = curve
        # A term such as u exp(6000 x) is flat along both axes, so each pair finds its own step.
        for i, j in itertools.combinations(range(size), 2):
            known = abs(first[:, [i, j]]).sum(1) + abs(second[:, [i, j], [i, j]]).sum(1)
            for sign in (1, -1):
                step = axes[i] + sign * axes[j]
                share, _, curve = _converged(tolerant, point, value, step, known)
                second[:, i, j] += sign * curve / (4 * share**2)
                shares[i, j] = shares[j, i] = min(share, shares[i, j])
            second[:, j, i] = second[:, i, j]
    # What is within rounding of the terms that cancel in each component is a structural zero.
    terms = (abs(value) + abs(first) @ (abs(point) / steps))[:, None, None]
    terms = terms + abs(first).sum(1)[:, None, None] * shares
    second[abs(second) * shares**2 < _ROUNDING * terms] = 0
    return Expansion(value, first / steps, second / np.outer(steps, steps), steps)


def _directional(function: Function, point: Array, value: Array, step: Array) -> tuple[Array, ...]:
    """The first two derivatives per `step`, and the size of the last correction to them."""
    table = []
    for h in (1, 0.5, 0.25):
        ahead, behind = function(point + h * step), function(point - h * step)
        table.append([(ahead - behind) / (2 * h), (ahead - 2 * value + behind) / h**2])
    coarse, middle, fine = np.array(table)
    rough, better = (4 * middle - coarse) / 3, (4 * fine - middle) / 3
    slope, curve = (16 * better - rough) / 15
    return slope, curve, abs(better - rough).max(0)


def _converged(
    function: Function, point: Array, value: Array, step: Array, known: Array
) -> tuple[float, Array, Array]:
    """The largest fraction of `step` over which the extrapolation converges, and the derivatives.

    `known` is how much each component is known to change over a whole step.
    """
    share, tried = 1.0, 0
    while tried < _HALVINGS and (point + share * step / 4 != point).any():
        slope, curve, correction = _directional(function, point, value, share * step)
        change = abs(slope) + abs(curve) + share * known
        if np.isfinite(change + correction).all():  # an overflow only says that the step is long
            scale = change + _SCALE_FLOOR * change.max()
            if (correction <= _CONVERGED * scale + _ROUNDING / 10 * abs(value)).all():
                return share, slope, curve
            if share < _SHORT and (change <= _FLAT * share * abs(step).max()).all():
                return share, slope, curve
            tried += 1
        share /= 2
    raise ValueError(
        f"nlsys is not smooth, or not finite, beside (x0, u0) in the entries "
        f"{np.flatnonzero(step).tolist()} of (x, u), so it has no Carleman form there"
    )
