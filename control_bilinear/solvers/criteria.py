"""Convergence tests for a sequence of compressions (projections of the plant on a growing basis).

A quantity has settled if it differs by less than its tolerance between the latest compression and
an earlier one with a clearly larger state error, which is called `worse`.
"""

import math
from collections.abc import Callable, Iterable
from typing import Generic, NamedTuple, TypeVar

from ..equation.gramians import Gramians
from ..equation.growth import distance_from_one
from ..equation.schur import SchurForm

T = TypeVar("T")

#: The least ratio of the two state errors: similar compressions agree without having converged.
#: `worse` must also have an error below 1, or one useless vector may be all that separates them.
CLEARLY_WORSE = 3
#: No result is accepted at a relative state error above this: two poor ones may agree by chance.
_ROUGH = 0.03
#: The limit on further rounds for the `desired` measure, which may never be met.
_EXTRA_ROUNDS = 3
#: The relative tolerances, each a little below the accuracy that the function's docstring gives.
_GRAMIAN_TOL, _HANKEL_TOL, _NORM_TOL, _GRADIENT_TOL = 1e-7, 5e-6, 5e-7, 1e-6
#: The tolerance for the norm of a difference, which is read to three digits at most.
_DIFFERENCE_TOL = 1e-3
#: The gap may be this share of a norm; it adds in squares, so it then changes the fifth digit.
_GAP_SHARE = 0.01
#: Two norms can agree by chance, so this share of the gap counts as a change too.
_CHANCE = 0.005
#: (tolerance, basis size, looser tolerance beyond that size), as clustered eigenvalues converge
#: slowly. A rough radius only chooses a scale, which has a factor of 2 to spare.
_FINE_RADIUS, _ROUGH_RADIUS = (1e-5, 400, 0.01), (1e-3, 100, 0.25)
#: An absolute tolerance for the radius, so that the test can be met at a radius of 0 or 1.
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
    """The last result that could be tested, if any, and its least satisfied measure."""

    result: T | None
    accuracy: Accuracy
    #: The result that it was compared with, if the `desired` measure was not met.
    disagreeing: T | None = None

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
    kept: list[tuple[T, float]] = []
    spare = _EXTRA_ROUNDS
    for result, error in rounds:
        earlier = [k for k, (_, before) in enumerate(kept) if CLEARLY_WORSE * error <= before < 1]
        kept = [*kept[max(earlier, default=0) :], (result, error)]
        if error and not (earlier and error < _ROUGH):
            continue
        worse = kept[0][0] if error else result
        result = compared(result, worse)
        measures = (measure(result, worse) for measure in criterion.required)
        verdict = Verdict(result, max(measures, key=lambda m: m.excess, default=Accuracy(0, 0)))
        if verdict.settled:
            if not (criterion.desired and criterion.desired(result, worse).excess > 1):
                break
            verdict = verdict._replace(disagreeing=worse)
            if not spare:
                break
            spare -= 1
    return verdict


def gramian_settles(plant: Gramians, worse: Gramians) -> Accuracy:
    """The relative change of P. The earlier basis is the leading part of the latest one."""
    moved = 0.0
    if worse is not plant:
        embedding = plant.form.W[: len(worse.form.V)].T @ worse.form.V
        moved = float(abs(plant.P - embedding @ worse.P @ embedding.T).max())
    return Accuracy(moved / (abs(plant.P).max() or 1), _GRAMIAN_TOL)


def hankel_settles(plant: Gramians, worse: Gramians) -> Accuracy:
    """The largest change of a Hankel value, relative to the first."""
    new, old = plant.balancing.hsv, worse.balancing.hsv
    moved = float(abs(new[: len(old)] - old[: len(new)]).max())
    return Accuracy(moved / new[0] if new[0] else math.inf if moved else 0.0, _HANKEL_TOL)


def norm_settles(size: Callable[[Gramians], float]) -> Callable[[Gramians, Gramians], Accuracy]:
    """The change of the norm that `size` computes: ‖S‖, or ‖S - R‖ for a reduced model R."""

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
    """The largest relative change of a block of the gradient of <S, R> in the model R."""

    def measure(plant: Gramians, worse: Gramians) -> Accuracy:
        new, old = (compressed.against(form).gradient() for compressed in (plant, worse))
        sizes = [abs(block).max(initial=0) for block in new]
        moves = [abs(a - b).max(initial=0) for a, b in zip(new, old, strict=True)]
        moved = max(move / size if size else move for move, size in zip(moves, sizes, strict=True))
        return Accuracy(moved, max(_GRADIENT_TOL, plant.resolution**2))

    return measure


class RadiusEstimate(NamedTuple):
    """The radius of a compression's series, and the size of its basis."""

    radius: float
    vectors: int


def radius_settles(rough: bool) -> Callable[[RadiusEstimate, RadiusEstimate], Accuracy]:
    """The relative change of the radius; if `rough`, enough for a scale and to compare with 1."""
    tolerance, affordable, fallback = _ROUGH_RADIUS if rough else _FINE_RADIUS

    def measure(latest: RadiusEstimate, worse: RadiusEstimate) -> Accuracy:
        radius, needed = latest.radius, tolerance if latest.vectors <= affordable else fallback
        if rough:
            needed = min(needed, distance_from_one(radius) / 3 + _NEAREST_RADIUS)
        moved = 0 if radius == worse.radius else abs(radius - worse.radius)
        return Accuracy(moved / (radius + _NEAREST_RADIUS), needed)

    return measure
