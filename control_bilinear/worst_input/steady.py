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

#: The steady outputs (starts, rows, p) for rows of inputs v that share their bilinear part, stable
#: or not. They are NaN for a start that leads to no steady state, and None if no start does.
Steady: TypeAlias = Callable[[Array], Array | None]

#: A pole or a singular value below this share of the largest is what rounding leaves of zero.
_ZERO = 1e3 * EPS
#: An integrator is at rest if the terms that drive it cancel to this share.
_AT_REST = 1e-8
#: The corners to begin with, and as many points inside.
_POINTS = 64
#: Several bilinear inputs give several hills. So up to this many groups of points climb apart.
_GROUPS = 6
#: The most edges that are looked at, which is all of them for six inputs.
_EDGES = 384


def steady_outputs(model: Model, v: Array) -> Array | None:
    """A `Steady` for a model. Each conserved quantity keeps the value that it has at the start."""
    w = np.column_stack([v, np.ones(len(v))])
    A, terms = frozen(model.F, v[0]), frozen(abs(model.F), abs(v[0]))
    sizes = terms.max(1, keepdims=True)  # so that a stiff row hides no slow one
    sizes[sizes <= _ZERO * sizes.max()] = sizes.max() or 1
    A, loads = A / sizes, model.G @ w.T / sizes
    lu, pivots, _ = la.lapack.dgetrf(A)
    if la.lapack.dgecon(lu, 1.0)[0] > _ZERO:
        X = -la.lapack.dgetrs(lu, pivots, loads)[0][None]
    else:
        U, values, Vt = la.svd(A)
        rank = int((values > _ZERO * len(A)).sum())
        left, right = U[:, rank:].T, Vt[rank:].T
        X = -Vt[:rank].T @ (U[:, :rank].T @ loads / values[:rank, None])
        conserved = left / sizes.T
        conserved /= abs(conserved).max(1, keepdims=True)
        drive = (abs(model.G) @ abs(w.T) / sizes).max(initial=0)
        is_driven = abs(left @ loads).max(initial=0) > _AT_REST * drive
        if is_driven or la.svdvals(conserved @ right).min(initial=1) < _AT_REST:
            return None
        projector = right @ np.linalg.solve(conserved @ right, conserved)
        X = X + projector @ (model.starts[..., None] - X)
    outputs = (model.C @ X + model.H @ w.T).mT
    return np.broadcast_to(outputs, (len(model.starts), *outputs.shape[1:]))


def settles(model: Model, v: Array, slowest: float = 0) -> bool:
    """Whether at this input each pole decays or is zero, as those up to `slowest` count."""
    poles = np.linalg.eigvals(frozen(model.F, v))
    zero = _ZERO * abs(poles).max(initial=0)
    return bool(((poles.real < -zero) | (abs(poles) <= max(zero, slowest))).all())


class SteadySearch:
    """The steady errors of a model, at points that hold the bilinear coordinates.

    An error is affine in the other coordinates, so these take their worst values by a sign.
    """

    def __init__(
        self, plant: Steady, plant_settles: Callable[[Array], bool], model: Model, region: Region
    ) -> None:
        self._plant, self._plant_settles, self._model = plant, plant_settles, model
        self._region, self._record = region, np.full(len(model.C), -np.inf)

    def worst(self) -> tuple[Array, Array]:
        """The largest error of each output and its point; -inf if the plant never settles."""
        points = spread(count := self._region.bilinear, _POINTS)
        if (groups := min(count, _GROUPS)) > 1:
            points = np.vstack([points, on_edges(count, _EDGES // count)])
            tops = [climb(self.at, points[k::groups], 2, rough=True)[1] for k in range(groups)]
            points = distinct(np.vstack(tops))
        points = np.vstack([points, self._region.at_landmarks(corners(count, _POINTS))])
        return climb(self.at, points, ladders=2)

    def at(self, points: Array) -> Array:
        """The errors (points, p). One that sets a record is at a point where the plant settles."""
        others = len(self._region.rates) - points.shape[1]
        units = np.eye(others + 1)[:, 1:]
        rows = [np.hstack([np.tile(point, (others + 1, 1)), units]) for point in points]
        inputs = [self._region.inputs(s) for s in rows]
        errors, checked = np.array([self._errors(v) for v in inputs]), set[int]()
        # The plant's poles cost more than all else, so they are found only where they matter.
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
