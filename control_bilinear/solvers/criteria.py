"""Convergence tests for a sequence of compressions (projections of the plant on a growing basis).

A quantity has settled (converged) if it differs by less than its tolerance between the latest
compression and an earlier one whose estimated error in the states is clearly larger. The earlier
compression is always called `worse`. The `gap` of a compression is its H2 distance from `worse`,
and serves as an estimate of its H2 distance from the plant.
"""

import math
from collections.abc import Callable, Iterable
from typing import Generic, NamedTuple, TypeVar

from ..equation.gramians import Gramians
from ..equation.growth import distance_from_one
from ..equation.schur import SchurForm

T = TypeVar("T")

#: Minimum ratio of the earlier to the latest state error for two compressions to be compared, since
#: two similar compressions agree whether or not they have converged. The earlier error must also be
#: below 1, or the two might differ by a single useless basis vector.
CLEARLY_WORSE = 3
#: Largest relative state error at which a result can be accepted. Two poorer compressions may agree
#: by chance.
_MAX_STATE_ERROR = 0.03
#: Number of further rounds spent on the optional test `Criterion.desired`, which may never pass.
_MAX_EXTRA_ROUNDS = 3
#: Relative tolerance for the Gramian, a little below the accuracy that `gram` documents.
_GRAMIAN_TOL = 1e-7
#: Tolerance for the Hankel singular values, relative to the largest. It is a little below the
#: accuracy that `hankel_singular_values` documents.
_HANKEL_TOL = 5e-6
#: Relative tolerance for the H2 norm, a little below the accuracy that `h2_norm` documents.
_NORM_TOL = 5e-7
#: Relative tolerance for the gradient, a little below what `h2_error_gradient` documents.
_GRADIENT_TOL = 1e-6
#: Relative tolerance for an error norm ‖S - R‖, of which at most three digits are of interest.
_DIFFERENCE_TOL = 1e-3
#: Largest accepted ratio of the compression's H2 error (gap) to the norm being computed. The two
#: add in squares, so a gap of 1% changes only the fifth digit of the norm.
_MAX_GAP_PER_NORM = 0.01
#: The norms of two different compressions can agree by chance, so the change in the norm is taken
#: to be at least 0.5% of their H2 distance (gap).
_MIN_CHANGE_PER_GAP = 0.005
#: Stopping rule for the spectral radius of the Volterra series: (relative tolerance, basis size,
#: looser tolerance beyond that size). The tolerance is relaxed because clustered eigenvalues
#: converge slowly.
_FINE_RADIUS_RULE = (1e-5, 400, 0.01)
#: Like `_FINE_RADIUS_RULE`, for a radius that only serves to choose an input scale. The scale aims
#: at a radius of 0.5, which leaves a factor of 2 for errors.
_ROUGH_RADIUS_RULE = (1e-3, 100, 0.25)
#: Absolute tolerance for the spectral radius, so that the test can pass at a radius of 0 or 1.
_RADIUS_ABSOLUTE_TOL = 1e-6


class Accuracy(NamedTuple):
    """The estimated relative error of a quantity (`reached`) and its tolerance (`needed`)."""

    reached: float
    needed: float

    @property
    def excess(self) -> float:
        """The ratio of the error to the tolerance, which is above 1 until convergence."""
        return self.reached / self.needed if self.needed else math.inf if self.reached else 0.0


class Criterion(Generic[T]):
    """A set of convergence tests. Each maps (latest result, earlier result) to an `Accuracy`.

    All `required` tests must pass. The optional `desired` test only prolongs the iteration by a few
    rounds.
    """

    def __init__(
        self,
        *required: Callable[[T, T], Accuracy],
        desired: Callable[[T, T], Accuracy] | None = None,
    ) -> None:
        self.required, self.desired = required, desired


class Verdict(NamedTuple, Generic[T]):
    """The result of `settle`.

    `result` is the last result that could be tested, or None if none could. `accuracy` is from the
    required test with the largest ratio of error to tolerance.
    """

    result: T | None
    accuracy: Accuracy
    #: The earlier result that `result` was compared with, if the `desired` test failed.
    disagreeing: T | None = None

    @property
    def settled(self) -> bool:
        """Whether all required tests passed."""
        return self.accuracy.excess <= 1


def settle(
    rounds: Iterable[tuple[T, float]],
    criterion: Criterion[T],
    compared: Callable[[T, T], T] = lambda result, worse: result,
) -> Verdict[T]:
    """Consume ever more accurate results until one passes the criterion, or `rounds` ends.

    `rounds` yields pairs (result, estimated relative error in the states). Each result is compared
    with the most recent one whose error is at least `CLEARLY_WORSE` times as large. An error of 0
    marks an exact result, which is compared with itself. Before the tests, the result is replaced
    by ``compared(result, worse)``, which can attach an error estimate to it.
    """
    verdict: Verdict[T] = Verdict(None, Accuracy(math.inf, 0))
    kept: list[tuple[T, float]] = []
    spare = _MAX_EXTRA_ROUNDS
    for result, error in rounds:
        earlier = [k for k, (_, before) in enumerate(kept) if CLEARLY_WORSE * error <= before < 1]
        kept = [*kept[max(earlier, default=0) :], (result, error)]
        if error and not (earlier and error < _MAX_STATE_ERROR):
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
    """The largest change in an entry of the Gramian P, relative to the largest entry.

    The earlier basis is the leading part of the latest one, so the earlier P can be embedded in the
    latest coordinates.
    """
    moved = 0.0
    if worse is not plant:
        embedding = plant.form.W[: len(worse.form.V)].T @ worse.form.V
        moved = float(abs(plant.P - embedding @ worse.P @ embedding.T).max())
    return Accuracy(moved / (abs(plant.P).max() or 1), _GRAMIAN_TOL)


def hankel_settles(plant: Gramians, worse: Gramians) -> Accuracy:
    """The largest change in a Hankel singular value, relative to the largest value."""
    new, old = plant.balancing.hsv, worse.balancing.hsv
    moved = float(abs(new[: len(old)] - old[: len(new)]).max())
    return Accuracy(moved / new[0] if new[0] else math.inf if moved else 0.0, _HANKEL_TOL)


def norm_settles(size: Callable[[Gramians], float]) -> Callable[[Gramians, Gramians], Accuracy]:
    """Return a convergence test for the H2 norm that `size` computes from a compression.

    That norm is either the plant's own, ‖S‖, or the error ‖S - R‖ of a reduced model R.
    """

    def measure(plant: Gramians, worse: Gramians) -> Accuracy:
        value = size(plant)
        scale = max(value, plant.norm)
        if not scale or plant.resolves(0):
            return Accuracy(plant.relative_gap, plant.resolution)
        if plant.gap > _MAX_GAP_PER_NORM * value:
            return Accuracy(plant.relative_gap, _MAX_GAP_PER_NORM * value / (plant.norm or scale))
        moved = abs(value - size(worse))
        if value > plant.norm / 2:
            return Accuracy(max(moved, _MIN_CHANGE_PER_GAP * plant.gap) / scale, _NORM_TOL)
        return Accuracy(max(moved, plant.gap**2 / scale) / scale, _DIFFERENCE_TOL * value / scale)

    return measure


def gradient_settles(form: SchurForm) -> Callable[[Gramians, Gramians], Accuracy]:
    """Return a convergence test for the gradient of the H2 inner product <S, R> with respect to R.

    S is the plant and R the reduced model `form`. The test takes the largest relative change among
    the blocks A, N, B and C of the gradient.
    """

    def measure(plant: Gramians, worse: Gramians) -> Accuracy:
        new, old = (compressed.against(form).gradient() for compressed in (plant, worse))
        sizes = [abs(block).max(initial=0) for block in new]
        moves = [abs(a - b).max(initial=0) for a, b in zip(new, old, strict=True)]
        moved = max(move / size if size else move for move, size in zip(moves, sizes, strict=True))
        return Accuracy(moved, max(_GRADIENT_TOL, plant.resolution**2))

    return measure


class RadiusEstimate(NamedTuple):
    """The spectral radius of a compression's Volterra series, and its number of basis vectors."""

    radius: float
    vectors: int


def radius_settles(rough: bool) -> Callable[[RadiusEstimate, RadiusEstimate], Accuracy]:
    """Return a convergence test for the spectral radius of the Volterra series.

    With `rough`, the test only demands the accuracy needed to choose an input scale and to tell
    whether the radius is below 1.
    """
    tolerance, affordable, fallback = _ROUGH_RADIUS_RULE if rough else _FINE_RADIUS_RULE

    def measure(latest: RadiusEstimate, worse: RadiusEstimate) -> Accuracy:
        radius, needed = latest.radius, tolerance if latest.vectors <= affordable else fallback
        if rough:
            needed = min(needed, distance_from_one(radius) / 3 + _RADIUS_ABSOLUTE_TOL)
        moved = 0 if radius == worse.radius else abs(radius - worse.radius)
        return Accuracy(moved / (radius + _RADIUS_ABSOLUTE_TOL), needed)

    return measure
