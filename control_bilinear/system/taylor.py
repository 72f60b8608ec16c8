"""The second-order Taylor expansion of a black-box function, in unknown units."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._linalg.matrices import EPS, Array

Function = Callable[[Array], Array]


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
        return bool((abs(self.value) > 1e-4 * self._changes())[rows].any())

    def is_curved(self, rows: slice, first: slice, second: slice) -> bool:
        """Whether these second derivatives matter."""
        effect = abs(self.second) * np.outer(self.steps, self.steps)
        return bool((effect > 1e-7 * self._changes()[:, None, None])[rows, first, second].any())


def expand(function: Function, point: Array) -> Expansion:
    """Central differences with Richardson extrapolation, good to about 1e-9."""

    def tolerant(z: Array) -> Array:
        try:
            return np.asarray(function(z), dtype=float)
        except (ArithmeticError, ValueError):  # a trial step may leave the function's domain
            return np.full_like(value, np.nan)

    value = np.asarray(function(point), dtype=float)
    with np.errstate(all="ignore"):
        steps = np.array([_step(tolerant, point, value, i) for i in range(len(point))])
        axes = np.diag(steps)
        along = [_along(tolerant, point, value, axis) for axis in axes]
        first = np.column_stack([slope for slope, _, _ in along])
        second = np.zeros((*first.shape, len(point)))
        for i, (_, curve, _) in enumerate(along):
            second[:, i, i] = curve
        for i, j in itertools.combinations(range(len(point)), 2):
            plus, minus = (_along(tolerant, point, value, axes[i] + s * axes[j]) for s in (1, -1))
            second[:, i, j] = second[:, j, i] = (plus[1] - minus[1]) / 4
    if not (np.isfinite(first).all() and np.isfinite(second).all()):
        raise ValueError("nlsys returns NaN or infinity at or beside (x0, u0); it must be smooth")
    # What is within rounding of the terms that cancel in each component is a structural zero.
    size = abs(value) + abs(first) @ (1 + abs(point) / steps)
    second[abs(second) < 1000 * EPS * size[:, None, None]] = 0
    return Expansion(value, first / steps, second / np.outer(steps, steps), steps)


def _along(function: Function, point: Array, value: Array, step: Array) -> tuple[Array, ...]:
    """The first two derivatives per `step`, and the size of the last correction to them."""
    table = []
    for h in (1, 0.5, 0.25):
        ahead, behind = function(point + h * step), function(point - h * step)
        table.append([(ahead - behind) / (2 * h), (ahead - 2 * value + behind) / h**2])
    coarse, middle, fine = np.array(table)
    rough, better = (4 * middle - coarse) / 3, (4 * fine - middle) / 3
    slope, curve = (16 * better - rough) / 15
    return slope, curve, abs(better - rough).max(0)


def _step(function: Function, point: Array, value: Array, i: int) -> float:
    """The largest step in variable i over which the extrapolation has converged."""
    axis = np.eye(len(point))[i]
    start = 0.13 * max(abs(point[i]), 1)
    for step in start / 2.0 ** np.arange(45):
        slope, curve, correction = _along(function, point, value, step * axis)
        # A component with no term below the third is measured against the others.
        change = abs(slope) + abs(curve)
        scale = change + 1e-3 * change.max()
        if (correction <= 1e-7 * scale + 100 * EPS * abs(value)).all():
            return float(step)
        if step < 1e-4 * start and (change <= 1e-12 * step).all():
            return float(step)
    raise ValueError(
        f"nlsys is not smooth at (x0, u0) in entry {i} of (x, u), so it has no Carleman form there"
    )
