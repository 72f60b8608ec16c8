"""How the terms of one system's series grow: whether it converges, and its spectral radius.

The map from a term to the next keeps matrices positive semidefinite. So the terms that start
from the identity bound those from any other start, in every direction at once.
"""

import math
from typing import NamedTuple

import numpy as np

from .._linalg.arnoldi import Map, arnoldi
from .._linalg.matrices import frobenius
from .._runtime.lazy import cached_property
from ..errors import ConvergenceError

#: A radius this close to 1 leaves too few digits to tell.
RADIUS_LIMIT = 1 - 1e-10
#: The relative residual at which a radius is exact for all purposes.
_EXACT = 1e-10
#: Below this relative residual, the residual alone tells how good a radius is.
_LOCKED = 1e-6
#: After this many terms from the identity, the radius decides sooner than more of them would.
_MOST_TERMS = 10
#: A term from the identity with a norm below this proves convergence, in spite of rounding.
_CONTRACTION = 0.99
#: The terms taken before Arnoldi's iteration: they end a short chain, and damp the fast states.
_HEAD_START = 4
#: The products times the cubed order that go to digits which no decision needs: under a second.
_SPARE_WORK = 3e8
#: A radius that has not settled after this many products will not.
_MOST_PRODUCTS = 120
#: A restart loses much, so it comes only when the Krylov vectors take 1.6 GB, and after 10.
KRYLOV_ENTRIES, _LEAST_VECTORS = 2e8, 10


class Effort(NamedTuple):
    """The relative uncertainty to aim at, and that which is accepted after some products."""

    aim: float
    products: int
    accepted: float


#: For a message or a scale. A nonnormal map often has not shown its radius in fewer products.
ROUGH = Effort(_LOCKED, 12, 0.1)
#: For the caller. What is accepted gives two or three digits where the eigenvalues are clustered.
FINE = Effort(_EXACT, 30, 3e-3)


class Radius(NamedTuple):
    """An estimate of the spectral radius, and its relative uncertainty."""

    value: float
    doubt: float = 0.0

    @property
    def is_decisive(self) -> bool:
        """Whether it tells on which side of 1 the radius lies."""
        return self.doubt <= max(distance_from_one(self.value) / 10, _EXACT)


def distance_from_one(radius: float) -> float:
    """The relative error that would put a radius on the other side of 1."""
    return abs(radius - 1) / max(radius, 1) if radius < math.inf else 1.0


class Growth:
    """The series from the identity, for the map `advance` from a term to the next."""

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
        """About the most by which the rest of a convergent or cut series multiplies an error."""
        if self._contracts:
            last = next(k for k, size in enumerate(self._sizes) if size < _CONTRACTION)
            return sum(self._sizes[:last]) / (1 - self._sizes[last])
        if self._terms is not None:
            return sum(self._sizes) * self._terms / len(self._sizes)
        return sum(self._sizes) + self._sizes[-1] / max(abs(1 - self.rough_radius.value), _EXACT)

    @cached_property
    def rough_radius(self) -> Radius:
        """A decisive radius, with more digits only where they are cheap."""
        return self.radius(ROUGH)

    def radius(self, effort: Effort) -> Radius:
        """The radius; infinite if a term overflows."""
        while len(self._sizes) <= _HEAD_START and 0 < self._sizes[-1] < math.inf:
            self._step()
        if not 0 < self._sizes[-1] < math.inf:
            return Radius(0.0 if self._sizes[-1] == 0 else math.inf)
        shape, unit = self._latest.shape, self._sizes[-1] / self._sizes[-2]
        x = self._latest.ravel() / self._sizes[-1]
        trail: list[float] = []
        patience = max(effort.products, int(_SPARE_WORK / shape[0] ** 3))
        width = int(np.clip(KRYLOV_ENTRIES / len(x), _LEAST_VECTORS, _MOST_PRODUCTS))
        while True:
            for space in arnoldi(
                lambda x: self._advance(x.reshape(shape)).ravel() / unit, x, width
            ):
                if not math.isfinite(space.leak):
                    return Radius(math.inf)
                values, residuals, vectors = space.ritz()
                # The radius is itself an eigenvalue (Perron-Frobenius), so the rightmost one.
                k = np.argmax(values.real)
                trail.append(size := float(abs(values[k])))
                doubt = float(residuals[k])
                if doubt > _LOCKED * size:  # for a nonnormal map, the value may still be drifting
                    doubt = max(doubt, float(np.ptp(trail[2 * len(trail) // 3 - 1 :])))
                radius = Radius(unit * size, doubt / (size or _EXACT))
                needed = effort.aim if len(trail) < patience else effort.accepted
                if (radius.is_decisive and radius.doubt <= needed) or len(trail) == _MOST_PRODUCTS:
                    return radius
            x = vectors[:, k].real @ space.basis
