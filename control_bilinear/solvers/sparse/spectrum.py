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

#: The ratio of neighbouring real shifts: each costs a factorization, and still serves the
#: frequencies halfway to the next.
_SHIFT_RATIO = 20.0
#: The stability test stops undecided after reading this many bytes of factors, or more sweeps.
_MOST_BYTES, _MOST_SWEEPS = 1e11, 4000
#: It has this many sweeps however large the factors, which a well damped plant needs.
_LEAST_SWEEPS = 100
#: The accepted probability of missing an unstable pole; the sweeps grow with its logarithm.
_MISS_RATE = 1e-5
#: A Ritz value of the Cayley transform this near the unit circle may be unstable, and is refined.
_NEAR_CIRCLE = 1e-6
#: A floor for a state's weight, relative to a random estimate, as the metric's rows may sum to 0.
_LEAST_UNIT = 1e-3
#: The steps of a power iteration for a size, and of Arnoldi's for the few outermost poles.
_POWER_STEPS, _KRYLOV_STEPS = 8, 24
#: The relative residual below which a Ritz value is accepted as a pole.
_FOUND = 1e-9
#: The damping ratio assumed for a Ritz value on the axis; a small one keeps any margin harmless.
_GUESSED_DAMPING = 1e-3
#: Rayleigh quotient iteration: its factorizations, the solves with each, and its final residual.
_SHIFTS, _SOLVES, _CONVERGED = 4, 3, 1e-11
#: Its shifts keep this relative distance from the pole, so that the factors exist.
_NUDGE = 1e-7
#: A pole of a projection is the plant's if its residual is below this share of its size.
_TRUE_POLE = 0.02
#: The poles of a projection that are tried, rightmost first; each costs a pass over the basis.
_MOST_TRIED = 12


class Spectrum:
    """Estimates of the smallest and largest size of a pole, from power iterations."""

    def __init__(self, pencil: Pencil, rate: float) -> None:
        """`rate` is a frequency that the caller cares about, used if A offers none."""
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
        """Factor the real shifts that serve the frequencies from `first` to `last`."""
        steps = math.log(self.high / self.low, _SHIFT_RATIO)
        rungs = self.low * (self.high / self.low) ** np.linspace(0, 1, math.ceil(steps) + 1)
        rungs = rungs * OFF_ROUND
        lowest, highest = (
            np.argmin(abs(np.log(rungs / np.clip(w, TINY, 1 / TINY)))) for w in (first, last)
        )
        shifts = [float(s) if k or self.singular else 0.0 for k, s in enumerate(rungs)]
        return self._pencil.factor(shifts[lowest : highest + 1])

    def positive(self, first: float = 0) -> list[complex]:
        """Like `ladder`, with the slowest pole's size in place of the shift 0."""
        return self._pencil.factor(s or OFF_ROUND * self.low for s in self.ladder(first))

    def rightmost(self, product: InnerProduct, progress: Progress) -> tuple[complex, bool]:
        """An unstable pole, or else an estimate of the slowest; and whether the sign is certain."""
        if product.symmetric and product.stable and not self.singular:
            return snapped(-self.low, self.high), True
        slowest = 0j
        if not self.singular:
            values, residuals, _ = _ritz(self._inverse, self._slow, product.metric)
            poles = 1 / values
            found = poles[residuals < _FOUND]
            slowest = snapped(found[np.argmax(found.real)] if len(found) else poles[0], self.high)
            if not len(found):  # an unconverged Ritz value may have the wrong sign
                slowest = complex(-abs(slowest.real) or -_GUESSED_DAMPING * self.low, slowest.imag)
        if slowest.real >= 0 or product.stable:
            return slowest, True
        unstable, certain = self._cayley_test(product, progress)
        return slowest if unstable is None else unstable, certain

    def slowest_pole(self, known: complex, form: SchurForm, lift: Map, metric: Map) -> complex:
        """The rightmost stable pole that a projection shares with the plant, or else `known`.

        The search near 0 misses a lightly damped resonance far up the axis. A projection has each
        one that the inputs or outputs touch, but may have poles of its own too.
        """
        poles = form.A.poles
        if not ((poles.real > known.real / 2) & (poles.real < 0)).any():
            return known
        poles, vectors = np.linalg.eig(form.A.matrix)
        tried = np.flatnonzero((poles.real > known.real) & (poles.real < 0) & (poles.imag >= 0))
        for k in tried[np.argsort(-poles.real[tried])][:_MOST_TRIED]:
            pole = complex(poles[k])
            x = lift(np.column_stack([vectors[:, k].real, vectors[:, k].imag]))
            block = np.array([[pole.real, pole.imag], [-pole.imag, pole.real]])
            miss = self._pencil.mass.solve(self._pencil.A @ x) - x @ block
            if np.vdot(miss, metric(miss)) < abs(_TRUE_POLE * pole) ** 2 * np.vdot(x, metric(x)):
                return pole
        return known

    def _cayley_test(
        self, product: InnerProduct, progress: Progress
    ) -> tuple[complex | None, bool]:
        """Test stability by a power iteration on Π_s (A - s E)⁻¹ (A + s E), for shifts s > 0.

        Only components along stable poles decay. Each is initially random and of size near 1, so
        once the norm is below `_MISS_RATE`, an unstable pole has about that probability.
        """
        pencil = self._pencil
        shifts = self.positive()

        def cayley(x: Array) -> Array:
            for s in shifts:
                x = x - 2 * s.real * pencil.solve_here(s, pencil.mass.times(x))
            return x

        # Weights that give each state the energy 1; exact if the metric is diagonal.
        unit = np.sqrt(abs(product.metric(np.ones(pencil.order))) + TINY)
        probed = np.sqrt(abs(product.metric(self._probe) / self._probe))
        unit = np.maximum(unit, _LEAST_UNIT * probed)
        x, size, next_check = self._probe / unit, 0.0, _KRYLOV_STEPS
        affordable = int(_MOST_BYTES / pencil.nbytes(shifts))
        for sweep in range(np.clip(affordable, _LEAST_SWEEPS, _MOST_SWEEPS)):
            progress.step("checking stability")
            x = cayley(x)
            length = float(np.linalg.norm(x * unit))
            size += math.log(length or TINY)
            if size < math.log(_MISS_RATE):
                return None, True
            x /= length
            if sweep == next_check:
                next_check *= 3
                values, _, vector = _ritz(cayley, x, product.metric)
                pole = self._refined(vector, unit) if abs(values[0]) > 1 - _NEAR_CIRCLE else None
                if pole is not None and pole.real >= 0:
                    return pole, True
        return None, False

    def _refined(self, x: Array, unit: Array) -> complex | None:
        """The pole that Rayleigh quotient iteration finds from x, if it converges."""
        pencil = self._pencil

        def rate(x: Array) -> Array:
            return pencil.mass.solve(pencil.A @ x.real) + 1j * pencil.mass.solve(pencil.A @ x.imag)

        pole = np.vdot(x * unit, rate(x) * unit) / np.vdot(x * unit, x * unit)
        for _ in range(_SHIFTS):
            shift = complex(pole + 1j * _NUDGE * abs(pole))
            if not pencil.factor([shift]):
                return snapped(shift, self.high)
            for _ in range(_SOLVES):
                before = x / np.linalg.norm(x * unit)
                x = pencil.solve_here(shift, pencil.mass.times(before))
            gain = np.vdot(before * unit, x * unit)
            pole = shift - 1 / gain
            if np.linalg.norm((x / gain - before) * unit) < _CONVERGED * abs(pole * gain):
                return snapped(pole, self.high)
        return None


def power_iteration(operator: Map, x: Array) -> tuple[float, Array]:
    """The spectral radius, roughly and in any units, and the last iterate."""
    gains = []
    for _ in range(_POWER_STEPS):
        x = operator(x)
        gains.append(float(abs(x).max()))
        if not gains[-1]:
            return 0.0, x
        x = x / gains[-1]
    return math.exp(np.log(gains[_POWER_STEPS // 2 :]).mean()), x


def _ritz(operator: Map, x: Array, metric: Map) -> tuple[Array, Array, Array]:
    """Ritz values by descending size, their relative residuals, and the first Ritz vector."""
    *_, space = arnoldi(operator, x, _KRYLOV_STEPS, metric)
    values, residuals, vectors = space.ritz()
    order = np.argsort(-abs(values))
    return values[order], (residuals / abs(values))[order], vectors[:, order[0]] @ space.basis
