"""When a compression has settled.

There is one rule. Each quantity that the caller wants is compared between the latest compression
and a clearly worse one, and must have moved by less than its tolerance.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Generic, NamedTuple, TypeVar

from ..equation.gramians import Gramians
from ..equation.growth import distance_from_one
from ..equation.schur import SchurForm

T = TypeVar("T")

#: A compression is clearly worse if its error in the states is this many times as large. One with
#: an error above 1 tells nothing: the next may differ from it by a single useless vector.
_CLEARLY_WORSE = 3
#: No result counts while the error in the states is above this: two poor ones may agree.
_ROUGH = 0.03
#: The rounds that are spent on what is desired, once all that is required has been met.
_EXTRA_ROUNDS = 3
#: The relative tolerances, each a little below the accuracy that the function's docstring gives.
_GRAMIAN_TOL, _HANKEL_TOL, _NORM_TOL, _GRADIENT_TOL = 1e-7, 5e-6, 5e-7, 1e-6
#: The tolerance for the norm of a difference, which is read to three digits at most.
_DIFFERENCE_TOL = 1e-3
#: The gap may be this share of a norm; it adds in squares, so it then changes the fifth digit.
_GAP_SHARE = 0.01
#: Two norms can agree by chance, so this share of the gap counts as a change too.
_CHANCE = 0.005
#: The tolerance for a radius; the size of basis beyond which that is too dear, as many eigenvalues
#: lie close together; and the tolerance from there on. A scale has a factor of 2 to spare.
_FINE_RADIUS, _ROUGH_RADIUS = (1e-5, 400, 0.01), (1e-3, 100, 0.25)
#: Compressions tell no radius from 1 that is closer to it than this.
_NEAREST_RADIUS = 1e-6


class Accuracy(NamedTuple):
    """The relative uncertainty of a quantity, and the uncertainty that is accepted."""

    reached: float
    needed: float

    @property
    def excess(self) -> float:
        """Above 1 while the quantity has not settled."""
        return self.reached / self.needed if self.needed else math.inf if self.reached else 0.0


class Criterion(Generic[T]):
    """Measures of accuracy, each of which takes the latest result and a clearly worse one."""

    def __init__(
        self,
        *required: Callable[[T, T], Accuracy],
        desired: Callable[[T, T], Accuracy] | None = None,
    ) -> None:
        self.required, self.desired = required, desired


class Verdict(NamedTuple, Generic[T]):
    """The last result that could be judged, if any, and its worst measure."""

    result: T | None
    accuracy: Accuracy
    #: The worse result, if what is desired still differs between the two.
    dissent: T | None = None

    @property
    def settled(self) -> bool:
        """Whether all that is required was met."""
        return self.accuracy.excess <= 1


def settle(
    rounds: Iterable[tuple[T, float]],
    criterion: Criterion[T],
    compared: Callable[[T, T], T] = lambda result, worse: result,
) -> Verdict[T]:
    """Take ever better results, each with its error in the states, until one has settled.

    An error of 0 marks an exact result, which is compared with itself. `compared` may add to a
    result what the worse one tells about it.
    """
    verdict: Verdict[T] = Verdict(None, Accuracy(math.inf, 0))
    trail: list[tuple[T, float]] = []
    spare = _EXTRA_ROUNDS
    for result, error in rounds:
        earlier = [k for k, (_, before) in enumerate(trail) if _CLEARLY_WORSE * error <= before < 1]
        trail = [*trail[max(earlier, default=0) :], (result, error)]
        if error and not (earlier and error < _ROUGH):
            continue
        worse = trail[0][0] if error else result
        result = compared(result, worse)
        measures = (measure(result, worse) for measure in criterion.required)
        verdict = Verdict(result, max(measures, key=lambda m: m.excess, default=Accuracy(0, 0)))
        if verdict.settled:
            if not (criterion.desired and criterion.desired(result, worse).excess > 1):
                break
            verdict = verdict._replace(dissent=worse)
            if not spare:
                break
            spare -= 1
    return verdict


def gramian_settles(plant: Gramians, worse: Gramians) -> Accuracy:
    """The controllability Gramian. The worse basis is the first part of the latest one."""
    moved = 0.0
    if worse is not plant:
        embedding = plant.form.W[: len(worse.form.V)].T @ worse.form.V
        moved = float(abs(plant.P - embedding @ worse.P @ embedding.T).max())
    return Accuracy(moved / (abs(plant.P).max() or 1), _GRAMIAN_TOL)


def hankel_settles(plant: Gramians, worse: Gramians) -> Accuracy:
    """The Hankel values, beside the largest."""
    new, old = plant.balancing.hsv, worse.balancing.hsv
    moved = float(abs(new[: len(old)] - old[: len(new)]).max())
    return Accuracy(moved / new[0] if new[0] else math.inf if moved else 0.0, _HANKEL_TOL)


def norm_settles(size: Callable[[Gramians], float]) -> Callable[[Gramians, Gramians], Accuracy]:
    """A norm that `size` computes: the plant's, or that of its difference from a small model."""

    def measure(plant: Gramians, worse: Gramians) -> Accuracy:
        value = size(plant)
        scale = max(value, plant.norm)
        if not scale or plant.resolves(0):
            return Accuracy(plant.relative_gap, plant.resolution)
        if plant.gap > _GAP_SHARE * value:
            return Accuracy(plant.relative_gap, _GAP_SHARE * value / (plant.norm or scale))
        moved = abs(value - size(worse))
        if value > plant.norm / 2:
            return Accuracy(max(moved, _CHANCE * plant.gap) / scale, _NORM_TOL)
        return Accuracy(max(moved, plant.gap**2 / scale) / scale, _DIFFERENCE_TOL * value / scale)

    return measure


def gradient_settles(form: SchurForm) -> Callable[[Gramians, Gramians], Accuracy]:
    """Each block of the plant's part in the gradient of the error of a small model."""

    def measure(plant: Gramians, worse: Gramians) -> Accuracy:
        new, old = (compressed.against(form).gradient() for compressed in (plant, worse))
        sizes = [abs(block).max(initial=0) for block in new]
        moves = [abs(a - b).max(initial=0) for a, b in zip(new, old, strict=True)]
        moved = max(move / size if size else move for move, size in zip(moves, sizes, strict=True))
        return Accuracy(moved, max(_GRADIENT_TOL, plant.resolution**2))

    return measure


class Sighting(NamedTuple):
    """The radius of a compression's series, and the size of its basis."""

    radius: float
    vectors: int


def radius_settles(rough: bool) -> Callable[[Sighting, Sighting], Accuracy]:
    """The radius. If `rough`, it only has to choose a scale, and to be told from 1."""
    tolerance, affordable, fallback = _ROUGH_RADIUS if rough else _FINE_RADIUS

    def measure(latest: Sighting, worse: Sighting) -> Accuracy:
        radius, needed = latest.radius, tolerance if latest.vectors <= affordable else fallback
        if rough:
            needed = min(needed, distance_from_one(radius) / 3 + _NEAREST_RADIUS)
        moved = 0 if radius == worse.radius else abs(radius - worse.radius)
        return Accuracy(moved / (radius + _NEAREST_RADIUS), needed)

    return measure
