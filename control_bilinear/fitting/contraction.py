"""A fit that ends with a certificate: in the model's own states, |x| falls under any input.

This is the method of centres. A barrier keeps the symmetric part of the state matrix at each vertex
below a bound, which is lowered after each short descent. The descent moves both the model and the
coordinates of its states, which stand for the Lyapunov function.
"""

from __future__ import annotations

import math

import numpy as np

from .._linalg.matrices import TINY, Array
from ..optimize.descent import Descent, Evaluation
from ..stability.certificate import symmetric
from ..stepping.model import Model, frozen
from .objective import SimulatedObjective, Softening

#: The iterations for each bound; and the most bounds, of which the variable damper needs 10 to 20.
_STEPS, _MOST_STAGES = 8, 40
#: A new bound keeps this share of the room under the last one.
_KEPT = 0.3
#: It keeps at most this share of its distance from the aim. If need be, all poles move left for it.
_SLOWEST = 0.65
#: The first weight of all the barrier's terms together, beside log J. At the last bound it is
#: multiplied by each of the factors in turn, after which it costs a few percent of the error.
_WEIGHT, _LIGHTER = 2, (0.3, 0.3, 0.3, 0.3)
#: The barrier fades at so many times the bound or 1 / horizon, lest it reward ever faster poles.
_REACH = 10
#: So many of the barrier's stiffest directions shorten the steps. The cost is their square.
_STIFFEST = 200


def contracted(
    objective: SimulatedObjective,
    model: Model,
    vertices: Array,
    aim: float,
    most: float,
    iterations: float,
) -> Model | None:
    """A model in which |x| falls at the rate `aim` at these inputs.

    There is none if J exceeds `most`, or the `iterations` do not suffice.
    """

    def rate() -> float:
        return float(np.linalg.eigvalsh(symmetric(frozen(model.F, vertices))).max())

    weight, lighter = _WEIGHT / (len(vertices) * model.order), list(_LIGHTER)
    bound = aim + 2 * max(rate() - aim, 0)
    stages = int(min(iterations / _STEPS, _MOST_STAGES))
    for _ in range(stages if stages > len(_LIGHTER) else 0):
        descent = Descent(model, math.inf).run(_Barrier(objective, vertices, bound, weight), _STEPS)
        model, is_costly = descent.model, most < descent.history[-1] < math.inf
        if bound == aim or is_costly:
            if not lighter:
                return None if is_costly else model
            weight *= lighter.pop()
        if bound > aim and not is_costly:
            room = _KEPT * (bound - rate())
            bound = max(min(rate() + room, aim + _SLOWEST * (bound - aim) - abs(aim) / 2), aim)
            model = model.damped(max(rate() + room - bound, 0))
    return None


class _Barrier:
    """log J + weight Σ log(1 + reach / (bound - λ)), over the eigenvalues λ of the vertices."""

    def __init__(
        self, objective: SimulatedObjective, vertices: Array, bound: float, weight: float
    ) -> None:
        self.objective, self.vertices, self.bound, self.weight = objective, vertices, bound, weight
        self.restart, self.progress = _STEPS, objective.progress
        self.reach = _REACH * max(bound, 1 / objective.data.horizon)

    def chart(self, model: Model, weight: float) -> _Chart:
        return _Chart(self, model)


class _Chart:
    """The coordinates of the plain fit, and then a symmetric X that turns x into (I + X) x."""

    def __init__(self, barrier: _Barrier, model: Model) -> None:
        self._barrier, self._inner = barrier, barrier.objective.chart(model, 0)
        A, eye = frozen(model.F, barrier.vertices), np.eye(model.order)
        rates, Q = np.linalg.eigh(symmetric(A))
        # The barrier's curvature has a term for each pair of eigenvectors of a vertex.
        gains = (barrier.weight**0.5 / np.maximum(barrier.bound - rates, TINY)) ** 0.5
        pairs = np.triu(gains[:, :, None] * gains[:, None])
        k, i, j = np.unravel_index(np.argsort(-pairs, axis=None)[:_STIFFEST], pairs.shape)
        forms = symmetric(pairs[k, i, j, None, None] * Q[k, :, i, None] * Q[k, :, j][:, None])
        self._softened = Softening(self._slopes(forms, barrier.vertices[k], A[k], eye))
        self.origin = self._at(self._inner.origin, eye)

    def _slopes(self, forms: Array, vertices: Array, A: Array, turn: Array) -> Array:
        """The slopes of the products of these forms with the state matrices A at the vertices."""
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
