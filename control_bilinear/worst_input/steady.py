"""The constant input at which the steady states of two models differ most."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.linalg as la

from .._linalg.matrices import EPS, Array
from ..stability.points import corners, distinct
from ..stepping.model import Model, frozen
from ..stepping.region import Region
from .climb import climb, on_edges, spread

#: A function from constant inputs v (rows, inputs), whose bilinear entries are the same in all
#: rows, to the steady outputs (initial states, rows, p), stable or not. An initial state that leads
#: to no steady state gets NaN, and the result is None if that holds for all of them.
Steady: TypeAlias = Callable[[Array], Array | None]

#: Size of a pole or singular value, relative to the largest, below which it counts as zero.
_ZERO_RTOL = 1e3 * EPS
#: Relative size below which the net input of an integrator (a pole at 0) counts as zero, so that a
#: steady state exists. It also bounds the singular value that reveals a chain of integrators.
_CANCELLATION_TOL = 1e-8
#: Number of corners of the input box, and also of random points, from which the search starts.
_START_POINTS = 64
#: Maximum number of groups of starting points that are searched separately. With several bilinear
#: inputs the error has several local maxima, so there is one group for each such input.
_MAX_START_GROUPS = 6
#: Limit on corners times directions when the box's edges are sampled. It covers every edge for up
#: to six inputs.
_MAX_EDGES = 384


def steady_outputs(model: Model, v: Array) -> Array | None:
    """The steady outputs of `model` at the inputs `v`, in the form that `Steady` describes.

    If the state matrix is singular, each conserved quantity keeps its value in the initial state.
    """
    w = np.column_stack([v, np.ones(len(v))])
    A, terms = frozen(model.F, v[0]), frozen(abs(model.F), abs(v[0]))
    # Equilibrate the rows, so that a slow equation does not look like zero beside a fast one.
    sizes = terms.max(1, keepdims=True)
    sizes[sizes <= _ZERO_RTOL * sizes.max()] = sizes.max() or 1
    A, loads = A / sizes, model.G @ w.T / sizes
    lu, pivots, _ = la.lapack.dgetrf(A)
    if la.lapack.dgecon(lu, 1.0)[0] > _ZERO_RTOL:
        X = -la.lapack.dgetrs(lu, pivots, loads)[0][None]
    else:
        U, values, Vt = la.svd(A)
        rank = int((values > _ZERO_RTOL * len(A)).sum())
        left, right = U[:, rank:].T, Vt[rank:].T
        X = -Vt[:rank].T @ (U[:, :rank].T @ loads / values[:rank, None])
        conserved = left / sizes.T
        conserved /= abs(conserved).max(1, keepdims=True)
        drive = (abs(model.G) @ abs(w.T) / sizes).max(initial=0)
        is_driven = abs(left @ loads).max(initial=0) > _CANCELLATION_TOL * drive
        if is_driven or la.svdvals(conserved @ right).min(initial=1) < _CANCELLATION_TOL:
            return None
        projector = right @ np.linalg.solve(conserved @ right, conserved)
        X = X + projector @ (model.starts[..., None] - X)
    outputs = (model.C @ X + model.H @ w.T).mT
    return np.broadcast_to(outputs, (len(model.starts), *outputs.shape[1:]))


def settles(model: Model, v: Array, slowest: float = 0) -> bool:
    """Whether at the constant input `v` every pole of `model` is either stable or zero.

    A pole counts as zero if it is at the level of rounding, or its magnitude is at most `slowest`.
    """
    poles = np.linalg.eigvals(frozen(model.F, v))
    zero = _ZERO_RTOL * abs(poles).max(initial=0)
    return bool(((poles.real < -zero) | (abs(poles) <= max(zero, slowest))).all())


class SteadySearch:
    """Maximizes a model's steady-state error over the constant inputs in a region.

    Only the bilinear coordinates are searched. The error is affine in the others, so its maximum
    over them is the absolute error at their centre plus the sum of the absolute slopes.
    """

    def __init__(
        self, plant: Steady, plant_settles: Callable[[Array], bool], model: Model, region: Region
    ) -> None:
        self._plant, self._plant_settles, self._model = plant, plant_settles, model
        self._region, self._record = region, np.full(len(model.C), -np.inf)

    def worst(self) -> tuple[Array, Array]:
        """Each output's largest error (p,), and the bilinear coordinates at which it occurs.

        The error is -inf if the plant settles at none of the points tried.
        """
        points = spread(count := self._region.bilinear, _START_POINTS)
        if (groups := min(count, _MAX_START_GROUPS)) > 1:
            points = np.vstack([points, on_edges(count, _MAX_EDGES // count)])
            tops = [climb(self.at, points[k::groups], 2, rough=True)[1] for k in range(groups)]
            points = distinct(np.vstack(tops))
        points = np.vstack([points, self._region.at_landmarks(corners(count, _START_POINTS))])
        return climb(self.at, points, scans=2)

    def at(self, points: Array) -> Array:
        """The errors (points, p) at the given bilinear coordinates.

        An error that exceeds all earlier ones is returned only if the plant settles at its point.
        Otherwise that point's errors are -inf.
        """
        others = len(self._region.rates) - points.shape[1]
        units = np.eye(others + 1)[:, 1:]
        rows = [np.hstack([np.tile(point, (others + 1, 1)), units]) for point in points]
        inputs = [self._region.inputs(s) for s in rows]
        errors, checked = np.array([self._errors(v) for v in inputs]), set[int]()
        # Checking that the plant settles needs its poles, which is the dominant cost. So only the
        # points that would set a new maximum are checked.
        while leaders := set(errors.argmax(0)[errors.max(0) > self._record]) - checked:
            checked |= leaders
            errors[[k for k in leaders if not self._plant_settles(inputs[k][0])]] = -np.inf
        self._record = np.maximum(self._record, errors.max(0))
        return errors

    def _errors(self, v: Array) -> Array:
        if (exact := self._plant(v)) is None:
            return np.full(len(self._record), -np.inf)
        if (ours := steady_outputs(self._model, v)) is None or not settles(self._model, v[0]):
            return np.full(len(self._record), np.inf)
        middle, moved = np.split((exact - ours)[~np.isnan(exact[:, 0, 0])], [1], axis=1)
        return np.asarray((abs(middle[:, 0]) + abs(moved - middle).sum(1)).max(0))
