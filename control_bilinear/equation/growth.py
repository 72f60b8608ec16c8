"""The convergence test and the spectral radius of one system's Volterra series.

The map X_i -> X_{i+1} from one term to the next preserves positive semidefiniteness. So the terms
that start from X_0 = I bound the terms from any X_0 with ‖X_0‖ ≤ 1, and a single such term with
‖X_i‖ < 1 proves that the series converges.
"""

import math
from typing import NamedTuple

import numpy as np

from .._linalg.arnoldi import Map, arnoldi
from .._linalg.matrices import Array, frobenius
from .._runtime.lazy import cached_property
from ..errors import ConvergenceError

#: A series counts as divergent from this spectral radius on. The limit is just below 1, because the
#: radius is computed only to a relative accuracy of 1e-10.
RADIUS_LIMIT = 1 - 1e-10
#: The tightest relative tolerance on the radius; further digits would be of no use.
_FINEST_RADIUS_TOL = 1e-10
#: Relative residual below which a Ritz value is taken to have stopped drifting, so that the
#: residual alone estimates its error.
_CONVERGED_RESIDUAL = 1e-6
#: Number of terms from X_0 = I that are searched for a norm below 1. Beyond that, it is cheaper to
#: compute the spectral radius.
_MAX_CONTRACTION_TERMS = 10
#: A term from X_0 = I with a norm below this bound proves convergence. The margin to 1 covers
#: rounding errors.
_CONTRACTION_NORM = 0.99
#: Number of power iterations before Arnoldi's iteration. They reveal a nilpotent map, whose radius
#: is 0, and damp the components with small eigenvalues.
_INITIAL_POWER_STEPS = 4
#: While (Arnoldi steps) × n³ is below this bound, which takes under a second, the iteration aims at
#: the `target` of its `StoppingRule` and not at the looser `accepted`.
_CHEAP_WORK = 3e8
#: Limit on the number of Arnoldi steps. At the limit, the unconverged radius is returned with its
#: error estimate.
_MAX_ARNOLDI_STEPS = 120
#: Number of floats in a Krylov basis (1.6 GB) at which Arnoldi or GMRES restarts. It is large
#: because restarts slow the convergence.
KRYLOV_ENTRIES = 2e8
#: Smallest restart length of Arnoldi's iteration, even if the basis then exceeds that memory.
_MIN_KRYLOV_VECTORS = 10


class StoppingRule(NamedTuple):
    """The stopping rule of the Arnoldi iteration for the spectral radius.

    The iteration aims at the relative error `target`. After `products` steps, or more for a small
    model, the larger relative error `accepted` suffices.
    """

    target: float
    products: int
    accepted: float


#: The rule for a radius that is quoted in a message or sets an input scale. If the map is
#: nonnormal, fewer than 12 steps often miss its radius.
ROUGH = StoppingRule(_CONVERGED_RESIDUAL, 12, 0.1)
#: The rule for the result of `series_radius`. Its `accepted` error gives two or three digits where
#: the dominant eigenvalues are clustered.
FINE = StoppingRule(_FINEST_RADIUS_TOL, 30, 3e-3)


class Radius(NamedTuple):
    """An estimate of the spectral radius, and its relative uncertainty."""

    value: float
    error: float = 0.0

    @property
    def is_decisive(self) -> bool:
        """Whether the estimate is accurate enough to tell if the radius is below or above 1."""
        return self.error <= max(distance_from_one(self.value) / 10, _FINEST_RADIUS_TOL)


def distance_from_one(radius: float) -> float:
    """The relative error that would put a radius on the other side of 1."""
    return abs(radius - 1) / max(radius, 1) if radius < math.inf else 1.0


class Growth:
    """The terms X_0 = I, X_{i+1} = advance(X_i), computed on demand to judge convergence.

    `order` is the size of the X_i, and `terms` is the length of a truncated series, or None.
    """

    def __init__(self, advance: Map, order: int, terms: int | None) -> None:
        self._advance, self._terms = advance, terms
        self._latest = np.eye(order)
        #: An upper bound on ‖X_i‖₂ for each term that has been computed.
        self._sizes = [1.0]

    def _step(self) -> None:
        self._latest = X = self._advance(self._latest)
        self._sizes.append(min(frobenius(X), float(abs(X).sum(0).max())))

    @cached_property
    def _contracts(self) -> bool:
        """Whether one of the first terms has ‖X_i‖ < 1, which proves convergence."""
        most = min(_MAX_CONTRACTION_TERMS + 1, self._terms or math.inf)
        while len(self._sizes) < most and _CONTRACTION_NORM <= self._sizes[-1] < math.inf:
            self._step()
        return any(size < _CONTRACTION_NORM for size in self._sizes)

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
            last = next(k for k, size in enumerate(self._sizes) if size < _CONTRACTION_NORM)
            return sum(self._sizes[:last]) / (1 - self._sizes[last])
        if self._terms is not None:
            return sum(self._sizes) * self._terms / len(self._sizes)
        distance = max(abs(1 - self.rough_radius.value), _FINEST_RADIUS_TOL)
        return sum(self._sizes) + self._sizes[-1] / distance

    @cached_property
    def rough_radius(self) -> Radius:
        """The spectral radius, accurate enough to compare with 1, and finer if that is cheap."""
        return self.radius(ROUGH)

    def radius(self, rule: StoppingRule) -> Radius:
        """Estimate the spectral radius by Arnoldi's iteration; infinite if a term overflows."""
        while len(self._sizes) <= _INITIAL_POWER_STEPS and 0 < self._sizes[-1] < math.inf:
            self._step()
        if not 0 < self._sizes[-1] < math.inf:
            return Radius(0.0 if self._sizes[-1] == 0 else math.inf)
        shape, unit = self._latest.shape, self._sizes[-1] / self._sizes[-2]
        x = self._latest.ravel() / self._sizes[-1]
        history: list[float] = []
        patience = max(rule.products, int(_CHEAP_WORK / shape[0] ** 3))
        width = int(np.clip(KRYLOV_ENTRIES / len(x), _MIN_KRYLOV_VECTORS, _MAX_ARNOLDI_STEPS))

        def advance(x: Array) -> Array:
            return self._advance(x.reshape(shape)).ravel() / unit

        while True:
            for space in arnoldi(advance, x, width):
                if not math.isfinite(space.leak):
                    return Radius(math.inf)
                values, residuals, vectors = space.ritz()
                # By the Perron-Frobenius theorem, the spectral radius is itself an eigenvalue, so
                # the rightmost Ritz value estimates it.
                k = np.argmax(values.real)
                history.append(size := float(abs(values[k])))
                error = float(residuals[k])
                # For a nonnormal map, the Ritz value may drift by more than its residual. So the
                # error is at least its spread over the last third of the steps.
                if error > _CONVERGED_RESIDUAL * size:
                    error = max(error, float(np.ptp(history[2 * len(history) // 3 - 1 :])))
                radius = Radius(unit * size, error / (size or _FINEST_RADIUS_TOL))
                needed = rule.target if len(history) < patience else rule.accepted
                is_accurate = radius.is_decisive and radius.error <= needed
                if is_accurate or len(history) == _MAX_ARNOLDI_STEPS:
                    return radius
            x = vectors[:, k].real @ space.basis
