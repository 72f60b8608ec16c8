"""Refit a model so that |x|² is a Lyapunov function for every input in the range.

The constraint is that the symmetric part of the state matrix is negative definite at each vertex of
a polytope around the input range. It is reached by the method of centres: a barrier keeps the
eigenvalues of those symmetric parts below a bound, which is lowered after each short descent. The
descent changes both the model and its state coordinates, and a change of coordinates amounts to
choosing another quadratic Lyapunov function.
"""

from __future__ import annotations

import math

import numpy as np

from .._linalg.matrices import TINY, Array
from ..optimize.descent import Descent, Evaluation
from ..stability.certificate import symmetric
from ..stepping.model import Model, frozen
from .objective import SimulatedObjective, Softening

#: Descent iterations in each stage, between two updates of the barrier's bound or weight.
_STAGE_ITERATIONS = 8
#: Maximum number of stages. The variable damper, a benchmark plant, needs 10 to 20.
_MAX_STAGES = 40
#: Fraction of the slack (the bound minus the largest eigenvalue) that is left when the bound is
#: lowered.
_SLACK_KEPT = 0.3
#: A stage multiplies the distance from the bound to its target by at most this factor. If the model
#: would violate the new bound, all its poles are shifted left.
_MAX_DISTANCE_RATIO = 0.65
#: Initial weight of the barrier relative to log J, summed over all the barrier's terms.
_BARRIER_WEIGHT = 2
#: Factors by which the barrier's weight is reduced, one per stage, once the bound has reached its
#: target or the cost is too high. After the last, the barrier adds a few percent to the error.
_WEIGHT_REDUCTIONS = (0.3, 0.3, 0.3, 0.3)
#: Distance below the bound at which the barrier fades out, in units of max(bound, 1 / horizon). A
#: plain logarithmic barrier would reward ever faster poles.
_BARRIER_REACH = 10
#: Number of the barrier's directions of highest curvature that enter the preconditioner. The work
#: grows with the square of their number.
_STIFF_DIRECTIONS = 200


def contracted(
    objective: SimulatedObjective,
    model: Model,
    vertices: Array,
    aim: float,
    most: float,
    iterations: float,
) -> Model | None:
    """Refit a model so that d log|x| / dt <= `aim` in free motion at each input in `vertices`.

    `aim` is negative. The result is None if the training cost J ends above `most`, or if the budget
    of `iterations` does not suffice.
    """

    def rate() -> float:
        return float(np.linalg.eigvalsh(symmetric(frozen(model.F, vertices))).max())

    weight, lighter = _BARRIER_WEIGHT / (len(vertices) * model.order), list(_WEIGHT_REDUCTIONS)
    bound = aim + 2 * max(rate() - aim, 0)
    stages = int(min(iterations / _STAGE_ITERATIONS, _MAX_STAGES))
    for _ in range(stages if stages > len(_WEIGHT_REDUCTIONS) else 0):
        barrier = _Barrier(objective, vertices, bound, weight)
        descent = Descent(model, math.inf).run(barrier, _STAGE_ITERATIONS)
        model, is_costly = descent.model, most < descent.history[-1] < math.inf
        if bound == aim or is_costly:
            if not lighter:
                return None if is_costly else model
            weight *= lighter.pop()
        if bound > aim and not is_costly:
            room = _SLACK_KEPT * (bound - rate())
            highest = aim + _MAX_DISTANCE_RATIO * (bound - aim) - abs(aim) / 2
            bound = max(min(rate() + room, highest), aim)
            model = model.damped(max(rate() + room - bound, 0))
    return None


class _Barrier:
    """The objective log J + weight Σ log(1 + reach / (bound - λ)), for the training cost J.

    The sum is over the eigenvalues λ of the symmetric parts of the state matrices at the vertices.
    """

    def __init__(
        self, objective: SimulatedObjective, vertices: Array, bound: float, weight: float
    ) -> None:
        self.objective, self.vertices, self.bound, self.weight = objective, vertices, bound, weight
        self.restart, self.progress = _STAGE_ITERATIONS, objective.progress
        self.reach = _BARRIER_REACH * max(bound, 1 / objective.data.horizon)

    def chart(self, model: Model, weight: float) -> _Chart:
        return _Chart(self, model)


class _Chart:
    """Descent coordinates: those of the unconstrained fit, followed by a symmetric matrix X.

    X changes the state coordinates from x to (I + X) x. The matrix I + X is called `turn` below.
    """

    def __init__(self, barrier: _Barrier, model: Model) -> None:
        self._barrier, self._inner = barrier, barrier.objective.chart(model, 0)
        A, eye = frozen(model.F, barrier.vertices), np.eye(model.order)
        rates, Q = np.linalg.eigh(symmetric(A))
        # The barrier's Hessian has a rank-one term for each pair of eigenvectors at a vertex. The
        # largest of these terms enter the preconditioner.
        gains = (barrier.weight**0.5 / np.maximum(barrier.bound - rates, TINY)) ** 0.5
        pairs = np.triu(gains[:, :, None] * gains[:, None])
        k, i, j = np.unravel_index(np.argsort(-pairs, axis=None)[:_STIFF_DIRECTIONS], pairs.shape)
        forms = symmetric(pairs[k, i, j, None, None] * Q[k, :, i, None] * Q[k, :, j][:, None])
        self._softened = Softening(self._slopes(forms, barrier.vertices[k], A[k], eye))
        self.origin = self._at(self._inner.origin, eye)

    def _slopes(self, forms: Array, vertices: Array, A: Array, turn: Array) -> Array:
        """The gradient of trace(forms[k] @ A[k]) in the descent coordinates, as row k.

        A[k] is the state matrix at the input vertices[k], and forms[k] is a fixed symmetric matrix.
        """
        T, factors = turn @ self._inner.basis, np.insert(vertices, 0, 1, axis=1)
        on_F = factors[:, :, None, None] * (T.T @ forms @ np.linalg.inv(T).T)[:, None]
        on_turn = symmetric((forms @ A.mT - A.mT @ forms) @ np.linalg.inv(turn).T)
        return np.hstack([self._inner.slopes(on_F), on_turn.reshape(len(A), -1)])

    def evaluate(self, position: Array) -> Evaluation:
        r = len(self._inner.basis)
        own, X = np.split(self._softened(position), [-r * r])
        return self._at(self._inner.evaluate(own), np.eye(r) + X.reshape(r, r))

    def _at(self, at: Evaluation, turn: Array) -> Evaluation:
        barrier, T = self._barrier, turn @ self._inner.basis
        model = at.model.projected(np.linalg.inv(T), T.T)
        A = frozen(model.F, barrier.vertices)
        rates, Q = np.linalg.eigh(symmetric(A))
        if not (room := barrier.bound - rates).min() > 0:
            raise np.linalg.LinAlgError("the model is beyond the barrier")
        forces = barrier.weight * (1 / room - 1 / (room + barrier.reach))
        slope = self._slopes((Q * forces[:, None]) @ Q.mT, barrier.vertices, A, turn).sum(0)
        slope[: -T.size] += at.slope
        value = at.value + barrier.weight * np.log1p(barrier.reach / room).sum()
        return Evaluation(model, math.inf, at.squared, value, self._softened(slope))

    def is_stationary(self, point: Evaluation, slack: float) -> bool:
        return self._inner.is_stationary(point, slack)
