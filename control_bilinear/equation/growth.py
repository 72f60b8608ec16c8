"""The convergence test and the spectral radius of one system's Volterra series.

The map X_i -> X_{i+1} preserves positive semidefiniteness. So the terms from X_0 = I bound those
from any X_0 with ‖X_0‖ ≤ 1, and one with a norm below 1 proves convergence.
"""

import math
from typing import NamedTuple

import numpy as np

from .._linalg.arnoldi import Map, arnoldi
from .._linalg.matrices import Array, frobenius
from .._runtime.lazy import cached_property
from ..errors import ConvergenceError

#: A radius above this counts as divergent, since it is only computed to `_EXACT`.
RADIUS_LIMIT = 1 - 1e-10
#: The smallest relative Ritz residual that is asked for; further digits would be of no use.
_EXACT = 1e-10
#: Below this relative residual the Ritz value no longer drifts, and the residual is its error.
_CONVERGED = 1e-6
#: The terms from I tried for a contraction; beyond that, computing the radius is cheaper.
_MOST_TERMS = 10
#: A term from the identity with a norm below this proves convergence, in spite of rounding.
_CONTRACTION = 0.99
#: Power steps before Arnoldi's iteration: they expose a nilpotent map, and damp the fast modes.
_HEAD_START = 4
#: Up to this value of (products × n³), under a second, the iteration continues to its target.
_SPARE_WORK = 3e8
#: The limit on applications of the map. A radius unconverged by then is returned with its error.
_MOST_PRODUCTS = 120
#: Restarts slow convergence, so they wait until the Krylov basis has 1.6 GB, and 10 vectors.
KRYLOV_ENTRIES, _LEAST_VECTORS = 2e8, 10


class StoppingRule(NamedTuple):
    """The target relative error, and the larger one accepted after `products` iterations."""

    target: float
    products: int
    accepted: float


#: For a message or a scale. A nonnormal map often has not shown its radius in fewer products.
ROUGH = StoppingRule(_CONVERGED, 12, 0.1)
#: For the caller. What is accepted gives two or three digits where the eigenvalues are clustered.
FINE = StoppingRule(_EXACT, 30, 3e-3)


class Radius(NamedTuple):
    """An estimate of the spectral radius, and its relative uncertainty."""

    value: float
    error: float = 0.0

    @property
    def is_decisive(self) -> bool:
        """Whether it tells on which side of 1 the radius lies."""
        return self.error <= max(distance_from_one(self.value) / 10, _EXACT)


def distance_from_one(radius: float) -> float:
    """The relative error that would put a radius on the other side of 1."""
    return abs(radius - 1) / max(radius, 1) if radius < math.inf else 1.0


class Growth:
    """The series X_0 = I, X_{i+1} = advance(X_i), computed as far as needed."""

    def __init__(self, advance: Map, order: int, terms: int | None) -> None:
        self._advance, self._terms = advance, terms
        self._latest = np.eye(order)
        #: A bound on the 2-norm of each term so far.
        self._sizes = [1.0]

    def _step(self) -> None:
        self._latest = X = self._advance(self._latest)
        self._sizes.append(min(frobenius(X), float(abs(X).sum(0).max())))

    @cached_property
    def _contracts(self) -> bool:
        """Whether one of the first terms is smaller than the identity."""
        most = _MOST_TERMS + 1 if self._terms is None else min(_MOST_TERMS + 1, self._terms)
        while len(self._sizes) < most and _CONTRACTION <= self._sizes[-1] < math.inf:
            self._step()
        return any(size < _CONTRACTION for size in self._sizes)

    def converges(self) -> bool:
        """Whether the full series converges."""
        if self._contracts:
            return True
        if not self.rough_radius.is_decisive:
            raise ConvergenceError(
                f"the radius of the series, about {self.rough_radius.value:.4g}, is too uncertain "
                "to tell whether it converges; lower input_scale, or cut the series with terms="
            )
        return self.rough_radius.value < RADIUS_LIMIT

    @cached_property
    def amplification(self) -> float:
        """Estimate Σ ‖X_i‖, the factor by which the series can amplify an error in a term."""
        if self._contracts:
            last = next(k for k, size in enumerate(self._sizes) if size < _CONTRACTION)
            return sum(self._sizes[:last]) / (1 - self._sizes[last])
        if self._terms is not None:
            return sum(self._sizes) * self._terms / len(self._sizes)
        return sum(self._sizes) + self._sizes[-1] / max(abs(1 - self.rough_radius.value), _EXACT)

    @cached_property
    def rough_radius(self) -> Radius:
        """The radius, accurately enough to compare with 1, and better if that is cheap."""
        return self.radius(ROUGH)

    def radius(self, rule: StoppingRule) -> Radius:
        """The radius; infinite if a term overflows."""
        while len(self._sizes) <= _HEAD_START and 0 < self._sizes[-1] < math.inf:
            self._step()
        if not 0 < self._sizes[-1] < math.inf:
            return Radius(0.0 if self._sizes[-1] == 0 else math.inf)
        shape, unit = self._latest.shape, self._sizes[-1] / self._sizes[-2]
        x = self._latest.ravel() / self._sizes[-1]
        history: list[float] = []
        patience = max(rule.products, int(_SPARE_WORK / shape[0] ** 3))
        width = int(np.clip(KRYLOV_ENTRIES / len(x), _LEAST_VECTORS, _MOST_PRODUCTS))

        def advance(x: Array) -> Array:
            return self._advance(x.reshape(shape)).ravel() / unit

        while True:
            for space in arnoldi(advance, x, width):
                if not math.isfinite(space.leak):
                    return Radius(math.inf)
                values, residuals, vectors = space.ritz()
                # The radius is itself an eigenvalue (Perron-Frobenius), so the rightmost one.
                k = np.argmax(values.real)
                history.append(size := float(abs(values[k])))
                error = float(residuals[k])
                if error > _CONVERGED * size:  # a nonnormal map's value may still be drifting
                    error = max(error, float(np.ptp(history[2 * len(history) // 3 - 1 :])))
                radius = Radius(unit * size, error / (size or _EXACT))
                needed = rule.target if len(history) < patience else rule.accepted
                is_accurate = radius.is_decisive and radius.error <= needed
                if is_accurate or len(history) == _MOST_PRODUCTS:
                    return radius
            x = vectors[:, k].real @ space.basis
