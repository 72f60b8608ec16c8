"""Where the poles of a large pencil lie, and whether all of them are stable."""

import math

import numpy as np
import scipy.linalg as la

from ..._linalg.matrices import Array, snapped
from ..._runtime.progress import Progress
from ..scaling import OFF_ROUND
from .inner_product import InnerProduct, Map
from .pencil import Pencil

#: The ratio of neighbouring real shifts.
_SHIFT_RATIO = 10.0
#: The stability test stops undecided after reading this many bytes of factors, or more sweeps.
_MOST_BYTES, _MOST_SWEEPS = 1e11, 4000


class Spectrum:
    """Estimates of the smallest and largest size of a pole, from power iterations."""

    def __init__(self, pencil: Pencil, rate: float) -> None:
        """`rate` is a frequency that the caller cares about, used if A offers none."""
        self._pencil = pencil
        self._start = np.random.default_rng(0).standard_normal(pencil.order)
        sizes = pencil.lumped(pencil.A)
        self.high = _growth(lambda x: sizes @ x, abs(self._start))[0] or rate
        self.singular = not pencil.factor([0])
        self.low, self._slow = min(rate, self.high), self._start
        if not self.singular:
            gain, self._slow = _growth(self._inverse, self._start)
            self.low = min(1 / gain, self.high)

    def _inverse(self, x: Array) -> Array:
        return -self._pencil.solve_here(0, self._pencil.mass.times(x))

    def ladder(self, first: float = 0, last: float = math.inf) -> list[complex]:
        """Factor the real shifts that serve the frequencies from `first` to `last`."""
        steps = math.log(self.high / self.low, _SHIFT_RATIO)
        rungs = self.low * (self.high / self.low) ** np.linspace(0, 1, math.ceil(steps) + 1)
        rungs = rungs * OFF_ROUND
        lowest, highest = (
            np.argmin(abs(np.log(rungs / np.clip(w, 1e-300, 1e300)))) for w in (first, last)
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
            values, residuals, _ = _arnoldi(self._inverse, self._slow, product.metric)
            poles = 1 / values
            found = poles[residuals < 1e-9]
            slowest = snapped(found[np.argmax(found.real)] if len(found) else poles[0], self.high)
            if not len(found):  # a mere Ritz value, which may lie on the wrong side
                slowest = complex(-abs(slowest.real) or -1e-3 * self.low, slowest.imag)
        if slowest.real >= 0 or product.stable:
            return slowest, True
        unstable, certain = self._search(product, progress)
        return slowest if unstable is None else unstable, certain

    def _search(self, product: InnerProduct, progress: Progress) -> tuple[complex | None, bool]:
        """Apply a product of Cayley transforms to a random vector, again and again.

        It shrinks the part along each stable pole and no other. That part starts at a size near
        1, so if the whole vector falls to 1e-5, the chance of an unstable pole is about that.
        """
        pencil = self._pencil
        shifts = self.positive()

        def cayley(x: Array) -> Array:
            for s in shifts:
                x = x - 2 * s.real * pencil.solve_here(s, pencil.mass.times(x))
            return x

        # Units of energy 1 for each state, where the metric is diagonal; else an estimate.
        unit = np.sqrt(abs(product.metric(np.ones(pencil.order))) + 1e-300)
        unit = np.maximum(unit, np.sqrt(abs(product.metric(self._start) / self._start)) * 1e-3)
        x, size, look = self._start / unit, 0.0, 24
        for sweep in range(min(_MOST_SWEEPS, max(100, int(_MOST_BYTES / pencil.nbytes(shifts))))):
            progress.step("checking stability")
            x = cayley(x)
            length = float(np.linalg.norm(x * unit))
            size += math.log(length or 1e-300)
            if size < math.log(1e-5):
                return None, True
            x /= length
            if sweep == look:
                look *= 3
                values, _, vectors = _arnoldi(cayley, x, product.metric)
                pole = self._refined(vectors[:, 0], unit) if abs(values[0]) > 1 - 1e-6 else None
                if pole is not None and pole.real >= 0:
                    return pole, True
        return None, False

    def _refined(self, x: Array, unit: Array) -> complex | None:
        """The pole that Rayleigh quotient iteration finds from x, if it converges."""
        pencil = self._pencil

        def rate(x: Array) -> Array:
            return pencil.mass.solve(pencil.A @ x.real) + 1j * pencil.mass.solve(pencil.A @ x.imag)

        pole = np.vdot(x * unit, rate(x) * unit) / np.vdot(x * unit, x * unit)
        for _ in range(4):
            shift = complex(pole + 1e-7j * abs(pole))
            if not pencil.factor([shift]):
                return snapped(shift, self.high)
            for _ in range(3):
                before = x / np.linalg.norm(x * unit)
                x = pencil.solve_here(shift, pencil.mass.times(before))
            gain = np.vdot(before * unit, x * unit)
            pole = shift - 1 / gain
            if np.linalg.norm((x / gain - before) * unit) < 1e-11 * abs(pole * gain):
                return snapped(pole, self.high)
        return None


def _growth(operator: Map, x: Array) -> tuple[float, Array]:
    """The spectral radius, roughly and in any units, and the last iterate."""
    gains = []
    for _ in range(8):
        x = operator(x)
        gains.append(float(abs(x).max()))
        if not gains[-1]:
            return 0.0, x
        x = x / gains[-1]
    return math.exp(np.log(gains[-4:]).mean()), x


def _arnoldi(operator: Map, x: Array, metric: Map) -> tuple[Array, Array, Array]:
    """Ritz values by descending size, their relative residuals, and the first Ritz vector."""
    most = 24
    V, H = np.empty((most + 1, len(x))), np.zeros((most + 1, most))
    V[0] = x / np.sqrt(x @ metric(x))
    for k in range(1, most + 1):
        x = operator(V[k - 1])
        for _ in range(2):
            parts = V[:k] @ metric(x)
            x, H[:k, k - 1] = x - parts @ V[:k], H[:k, k - 1] + parts
        H[k, k - 1] = np.sqrt(abs(x @ metric(x)))
        if H[k, k - 1] <= 1e-13 * abs(H).max():
            break
        V[k] = x / H[k, k - 1]
    values, vectors = la.eig(H[:k, :k])
    order = np.argsort(-abs(values))
    residuals = H[k, k - 1] * abs(vectors[-1] / values)
    return values[order], residuals[order], V[:k].T @ vectors[:, order[:1]]
