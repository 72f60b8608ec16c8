"""The second-order Taylor expansion of a black-box function whose variables have unknown scales."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._linalg.matrices import EPS, Array

Function = Callable[[Array], Array]

#: Initial finite-difference step in a variable z, relative to max(|z|, 1). It is not a round
#: number, so that the samples miss special points of the function.
_FIRST_STEP = 0.13
#: Maximum number of step halvings. The step is then 3e-14 of the initial one, close to rounding,
#: and a function whose differences have not converged is taken to be not smooth.
_MAX_HALVINGS = 45
#: Tolerance on the last Richardson correction, relative to the function's change over one step. It
#: leaves a relative error of about 1e-9 in the derivatives.
_RICHARDSON_TOL = 1e-7
#: Lower bound on the scale of a component in the convergence test, relative to the largest
#: component. A component such as x³ at 0 has zero derivatives, and so no scale of its own.
_SCALE_FLOOR = 1e-3
#: Slope below which the function counts as flat over a short step, so that its derivatives are
#: accepted as zero although the extrapolation has not converged.
_FLAT_SLOPE = 1e-12
#: Fraction of the initial step below which a step is short enough for the `_FLAT_SLOPE` test.
_FLAT_STEP_FRACTION = 1e-4
#: Relative rounding error of a second difference, as amplified by 1 / h² and the extrapolation.
_DIFFERENCE_ROUNDING = 1000 * EPS
#: Largest residual that is accepted at an equilibrium, relative to the function's change over one
#: step. Root finders leave smaller residuals.
_EQUILIBRIUM_TOL = 1e-4


class Expansion(NamedTuple):
    """The Taylor coefficients of a function from R^k to R^q at a point.

    `value` is (q,), the Jacobian `first` is (q, k), and the Hessians `second` are (q, k, k).
    `steps` (k,) holds the finite-difference step at which each variable's derivatives converged.
    """

    value: Array
    first: Array
    second: Array
    steps: Array

    def _changes(self) -> Array:
        """A bound (q,) on each component's change when every variable moves by its step."""
        return abs(self.first) @ self.steps + abs(self.second) @ self.steps @ self.steps

    def is_off_zero(self, rows: slice) -> bool:
        """Whether any of ``value[rows]`` is too large to be the residual of a root finder."""
        return bool((abs(self.value) > _EQUILIBRIUM_TOL * self._changes())[rows].any())

    def is_curved(self, rows: slice, first: slice, second: slice) -> bool:
        """Whether this block of the Hessians has an entry above the differentiation's tolerance."""
        effect = abs(self.second) * np.outer(self.steps, self.steps)
        return bool(
            (effect > _RICHARDSON_TOL * self._changes()[:, None, None])[rows, first, second].any()
        )


def expand(function: Function, point: Array) -> Expansion:
    """Expand `function` at `point` by central differences and Richardson extrapolation.

    The derivatives have a relative error of about 1e-9.
    """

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
        steps = axes.diagonal() * [fraction for fraction, _, _ in along]
        axes, first = np.diag(steps), np.column_stack([slope for _, slope, _ in along])
        second, fractions = np.zeros((*first.shape, size)), np.ones((size, size))
        for i, (_, _, curve) in enumerate(along):
            second[:, i, i] = curve
        # Mixed derivatives come from the diagonal directions e_i ± e_j. Each pair of variables
        # needs its own step size, since a steep term such as u exp(6000 x) can be flat along both
        # axes.
        for i, j in itertools.combinations(range(size), 2):
            known = abs(first[:, [i, j]]).sum(1) + abs(second[:, [i, j], [i, j]]).sum(1)
            for sign in (1, -1):
                step = axes[i] + sign * axes[j]
                fraction, _, curve = _converged(tolerant, point, value, step, known)
                second[:, i, j] += sign * curve / (4 * fraction**2)
                fractions[i, j] = fractions[j, i] = min(fraction, fractions[i, j])
            second[:, j, i] = second[:, i, j]
    # Set to zero the second derivatives that are below the rounding error of the terms that cancel
    # in their component, so that structural zeros are exact.
    terms = (abs(value) + abs(first) @ (abs(point) / steps))[:, None, None]
    terms = terms + abs(first).sum(1)[:, None, None] * fractions
    second[abs(second) * fractions**2 < _DIFFERENCE_ROUNDING * terms] = 0
    return Expansion(value, first / steps, second / np.outer(steps, steps), steps)


def _directional(function: Function, point: Array, value: Array, step: Array) -> tuple[Array, ...]:
    """The first and second derivatives of h -> function(point + h * step) at h = 0.

    They are extrapolated from h = 1, 1/2 and 1/4. The third result is the size of the last
    Richardson correction, which serves as an error estimate.
    """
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
    """Halve `step` until the Richardson extrapolation converges.

    Returns the fraction of `step` that was reached, and the first and second derivatives along the
    shortened step. `known` is each component's change over the whole `step` as far as it is known
    already, and adds to the scale of the convergence test.
    """
    fraction, tried = 1.0, 0
    while tried < _MAX_HALVINGS and (point + fraction * step / 4 != point).any():
        slope, curve, correction = _directional(function, point, value, fraction * step)
        change = abs(slope) + abs(curve) + fraction * known
        # An overflow only means that the step is too long, and does not count as an attempt.
        if np.isfinite(change + correction).all():
            scale = change + _SCALE_FLOOR * change.max()
            if (
                correction <= _RICHARDSON_TOL * scale + _DIFFERENCE_ROUNDING / 10 * abs(value)
            ).all():
                return fraction, slope, curve
            if (
                fraction < _FLAT_STEP_FRACTION
                and (change <= _FLAT_SLOPE * fraction * abs(step).max()).all()
            ):
                return fraction, slope, curve
            tried += 1
        fraction /= 2
    raise ValueError(
        f"nlsys is not smooth, or not finite, beside (x0, u0) in the entries "
        f"{np.flatnonzero(step).tolist()} of (x, u), so it has no Carleman form there"
    )
