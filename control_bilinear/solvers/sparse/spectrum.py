"""Estimates of the extreme poles of a large pencil, and a randomized stability test."""

import math

import numpy as np

from ..._linalg.arnoldi import Map, arnoldi
from ..._linalg.matrices import TINY, Array, snapped
from ..._runtime.progress import Progress
from ...equation.schur import SchurForm
from ..scaling import OFF_ROUND
from .inner_product import InnerProduct
from .pencil import Pencil

#: Largest ratio of neighbouring real shifts. Each shift costs a factorization, and at this spacing
#: it is still a good preconditioner for the frequencies halfway to the next shift.
_SHIFT_RATIO = 20.0
#: Work budget of the stability test, in bytes of factors read by its solves. The test ends
#: undecided when the budget is spent.
_MAX_SWEEP_BYTES = 1e11
#: Limit on the stability test's sweeps, each of which does one solve at every real shift.
_MAX_SWEEPS = 4000
#: Sweeps that the stability test may do however large the factors are, since even a well damped
#: plant needs them.
_MIN_SWEEPS = 100
#: Accepted probability that the stability test misses an unstable pole. The number of sweeps grows
#: with its logarithm.
_MISS_PROBABILITY = 1e-5
#: Distance inside the unit circle within which a Ritz value of the Cayley transform may still
#: belong to an unstable pole, and is therefore refined by Rayleigh quotient iteration.
_UNIT_CIRCLE_TOL = 1e-6
#: The stability test weights each state by the root of its row sum in the inner product's matrix. A
#: row may sum to 0, so the weight is at least 1e-3 of an estimate made with a random vector.
_MIN_RELATIVE_WEIGHT = 1e-3
#: Steps of the power iteration that estimates a spectral radius.
_POWER_STEPS = 8
#: Steps of the Arnoldi iteration that finds the few eigenvalues of largest modulus.
_ARNOLDI_STEPS = 24
#: Relative residual below which a Ritz value is accepted as a pole.
_RITZ_TOL = 1e-9
#: Damping ratio assumed for an unconverged Ritz value on the imaginary axis. It is small, so that a
#: stability margin derived from it hardly constrains a reduced model.
_GUESSED_DAMPING = 1e-3
#: Limit on the shifts of a Rayleigh quotient iteration. Each shift costs a factorization.
_RAYLEIGH_SHIFTS = 4
#: Steps of inverse iteration at each shift of the Rayleigh quotient iteration.
_SOLVES_PER_SHIFT = 3
#: Relative residual at which the Rayleigh quotient iteration has converged.
_RAYLEIGH_TOL = 1e-11
#: Relative distance of a Rayleigh shift from the estimated pole, which keeps s E - A nonsingular.
_SHIFT_OFFSET = 1e-7
#: Relative residual ‖E⁻¹ A x - λ x‖ / (|λ| ‖x‖) below which an eigenpair (λ, x) of a projection is
#: accepted as an eigenpair of the plant.
_TRUE_POLE_TOL = 0.02
#: Number of a projection's poles, rightmost first, that are checked against the plant. Each check
#: costs a product with the basis.
_MAX_POLES_TRIED = 12


class Spectrum:
    """Estimates of the smallest and the largest pole modulus, `low` and `high`, by power iteration.

    `singular` tells whether A is singular, so that the plant has a pole at 0.
    """

    def __init__(self, pencil: Pencil, rate: float) -> None:
        """`rate` is a frequency of interest, which replaces `low` if A is singular.

        It also replaces `high` if the power iteration gives 0.
        """
        self._pencil = pencil
        self._probe = np.random.default_rng(0).standard_normal(pencil.order)
        sizes = pencil.lumped(pencil.A)
        self.high = power_iteration(lambda x: sizes @ x, abs(self._probe))[0] or rate
        self.singular = not pencil.factor([0])
        self.low, self._slow = min(rate, self.high), self._probe
        if not self.singular:
            gain, self._slow = power_iteration(self._inverse, self._probe)
            self.low = min(1 / gain, self.high)

    def _inverse(self, x: Array) -> Array:
        return -self._pencil.solve_here(0, self._pencil.mass.times(x))

    def ladder(self, first: float = 0, last: float = math.inf) -> list[complex]:
        """Factor the pencil at real shifts that cover the frequencies from `first` to `last`.

        The shifts are spaced geometrically between `low` and `high`, and the lowest is replaced by
        0 unless A is singular. Returns the shifts that could be factored.
        """
        steps = math.log(self.high / self.low, _SHIFT_RATIO)
        rungs = self.low * (self.high / self.low) ** np.linspace(0, 1, math.ceil(steps) + 1)
        rungs = rungs * OFF_ROUND
        lowest, highest = (
            np.argmin(abs(np.log(rungs / np.clip(w, TINY, 1 / TINY)))) for w in (first, last)
        )
        shifts = [float(s) if k or self.singular else 0.0 for k, s in enumerate(rungs)]
        return self._pencil.factor(shifts[lowest : highest + 1])

    def positive(self, first: float = 0) -> list[complex]:
        """Like `ladder`, but with a shift near the smallest pole modulus instead of the shift 0."""
        return self._pencil.factor(s or OFF_ROUND * self.low for s in self.ladder(first))

    def rightmost(self, product: InnerProduct, progress: Progress) -> tuple[complex, bool]:
        """Return an estimate of the rightmost pole, and whether its stability verdict is certain.

        The pole is an unstable one if any is found. Otherwise it is the rightmost of the poles near
        0, and the flag is False if the stability test ended undecided.
        """
        if product.symmetric and product.stable and not self.singular:
            return snapped(-self.low, self.high), True
        slowest = 0j
        if not self.singular:
            values, residuals, _ = _ritz(self._inverse, self._slow, product.metric)
            poles = 1 / values
            found = poles[residuals < _RITZ_TOL]
            slowest = snapped(found[np.argmax(found.real)] if len(found) else poles[0], self.high)
            if not len(found):  # an unconverged Ritz value may have the wrong sign
                slowest = complex(-abs(slowest.real) or -_GUESSED_DAMPING * self.low, slowest.imag)
        if slowest.real >= 0 or product.stable:
            return slowest, True
        unstable, certain = self._cayley_test(product, progress)
        return slowest if unstable is None else unstable, certain

    def slowest_pole(self, known: complex, form: SchurForm, lift: Map, metric: Map) -> complex:
        """Return the rightmost stable pole shared by the projection `form` and the plant.

        Returns `known`, the estimate from `rightmost`, if no such pole lies to the right of it.
        That estimate comes from a search near 0, which misses a lightly damped resonance at a high
        frequency. A projection contains each resonance that the inputs or outputs touch, but may
        also have spurious poles, so each candidate is checked by its residual in the plant.
        """
        poles = form.A.poles
        if not ((poles.real > known.real / 2) & (poles.real < 0)).any():
            return known
        poles, vectors = np.linalg.eig(form.A.matrix)
        tried = np.flatnonzero((poles.real > known.real) & (poles.real < 0) & (poles.imag >= 0))
        for k in tried[np.argsort(-poles.real[tried])][:_MAX_POLES_TRIED]:
            pole = complex(poles[k])
            x = lift(np.column_stack([vectors[:, k].real, vectors[:, k].imag]))
            block = np.array([[pole.real, pole.imag], [-pole.imag, pole.real]])
            miss = self._pencil.mass.solve(self._pencil.A @ x) - x @ block
            allowed = abs(_TRUE_POLE_TOL * pole) ** 2 * np.vdot(x, metric(x))
            if np.vdot(miss, metric(miss)) < allowed:
                return pole
        return known

    def _cayley_test(
        self, product: InnerProduct, progress: Progress
    ) -> tuple[complex | None, bool]:
        """Test stability by power iteration on a product of Cayley transforms with shifts s > 0.

        Each factor (A - s E)⁻¹ (A + s E) damps only the components along stable poles. Every
        component starts at a random value of size near 1. So once the norm of the iterate is below
        `_MISS_PROBABILITY`, the probability of an overlooked unstable pole is about as small.

        Returns an unstable pole or None, and whether the test reached a decision.
        """
        pencil = self._pencil
        shifts = self.positive()

        def cayley(x: Array) -> Array:
            for s in shifts:
                x = x - 2 * s.real * pencil.solve_here(s, pencil.mass.times(x))
            return x

        # `unit` estimates the norm of each coordinate vector in the inner product, and is exact if
        # that is diagonal. Dividing by it gives every state the same initial energy.
        unit = np.sqrt(abs(product.metric(np.ones(pencil.order))) + TINY)
        probed = np.sqrt(abs(product.metric(self._probe) / self._probe))
        unit = np.maximum(unit, _MIN_RELATIVE_WEIGHT * probed)
        x, size, next_check = self._probe / unit, 0.0, _ARNOLDI_STEPS
        affordable = int(_MAX_SWEEP_BYTES / pencil.nbytes(shifts))
        for sweep in range(np.clip(affordable, _MIN_SWEEPS, _MAX_SWEEPS)):
            progress.step("checking stability")
            x = cayley(x)
            length = float(np.linalg.norm(x * unit))
            size += math.log(length or TINY)
            if size < math.log(_MISS_PROBABILITY):
                return None, True
            x /= length
            if sweep == next_check:
                next_check *= 3
                values, _, vector = _ritz(cayley, x, product.metric)
                if abs(values[0]) > 1 - _UNIT_CIRCLE_TOL:
                    pole = self._refined(vector, unit)
                    if pole is not None and pole.real >= 0:
                        return pole, True
        return None, False

    def _refined(self, x: Array, unit: Array) -> complex | None:
        """Return the pole that Rayleigh quotient iteration finds from x, or None if it fails to.

        `unit` holds the weight of each state in the norm.
        """
        pencil = self._pencil

        def rate(x: Array) -> Array:
            return pencil.mass.solve(pencil.A @ x.real) + 1j * pencil.mass.solve(pencil.A @ x.imag)

        pole = np.vdot(x * unit, rate(x) * unit) / np.vdot(x * unit, x * unit)
        for _ in range(_RAYLEIGH_SHIFTS):
            shift = complex(pole + 1j * _SHIFT_OFFSET * abs(pole))
            if not pencil.factor([shift]):
                return snapped(shift, self.high)
            for _ in range(_SOLVES_PER_SHIFT):
                before = x / np.linalg.norm(x * unit)
                x = pencil.solve_here(shift, pencil.mass.times(before))
            gain = np.vdot(before * unit, x * unit)
            pole = shift - 1 / gain
            if np.linalg.norm((x / gain - before) * unit) < _RAYLEIGH_TOL * abs(pole * gain):
                return snapped(pole, self.high)
        return None


def power_iteration(operator: Map, x: Array) -> tuple[float, Array]:
    """Return a rough estimate of the operator's spectral radius, and the last iterate.

    The estimate averages the growth of the later steps only, which makes it insensitive to the
    units of the states.
    """
    gains = []
    for _ in range(_POWER_STEPS):
        x = operator(x)
        gains.append(float(abs(x).max()))
        if not gains[-1]:
            return 0.0, x
        x = x / gains[-1]
    return math.exp(np.log(gains[_POWER_STEPS // 2 :]).mean()), x


def _ritz(operator: Map, x: Array, metric: Map) -> tuple[Array, Array, Array]:
    """Return Arnoldi's Ritz values, their relative residuals, and the dominant Ritz vector.

    The values are sorted by descending modulus.
    """
    *_, space = arnoldi(operator, x, _ARNOLDI_STEPS, metric)
    values, residuals, vectors = space.ritz()
    order = np.argsort(-abs(values))
    return values[order], (residuals / abs(values))[order], vectors[:, order[0]] @ space.basis
