"""The sparse solver's decisions: what each round grows, and what to do if nothing settles."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..._runtime.progress import Progress
from ...equation.gramians import Gramians, divergence
from ...equation.quadrature import damping_of
from ...equation.series import RADIUS_LIMIT
from ...equation.spec import NormSpec
from ...errors import BilinearError, ConvergenceError, ConvergenceWarning, warn
from ...intervals import describe, finite_bands, is_finite_window
from ...system.dynamics import Dynamics
from ..base import Solution, Solver
from ..criteria import Accuracy, Criterion, settle
from ..dense import DenseSolver
from .basis import Basis
from .compression import Compression
from .enrichment import Side
from .inner_product import choose_inner_product
from .pencil import Pencil
from .spectrum import Spectrum

#: A plant of up to this many states that does not compress goes to the dense solver.
_DENSE_FALLBACK = 3000
#: Each round adds half of the basis at most, so this many is reached only by a stalled one.
_MOST_ROUNDS = 60
#: The relative accuracy of a radius that the caller asked for.
_RADIUS_TOL = 1e-5


class SparseSolver(Solver):
    """Holds the sparse factors and a compression of the plant."""

    def __init__(self, dynamics: Dynamics, spec: NormSpec, progress: Progress) -> None:
        self.dynamics, self._progress = dynamics, progress
        self._pencil = Pencil(dynamics)
        self._dense: DenseSolver | None = None
        try:
            self._survey(spec)
        except BaseException:
            self.close()
            raise

    def _survey(self, spec: NormSpec) -> None:
        pencil, interval = self._pencil, spec.interval
        self._progress.step("factoring")
        rate = damping_of(interval, 0)
        spectrum = Spectrum(pencil, rate or 1.0)
        on_N = spec.factors(self.dynamics)[0]
        product = choose_inner_product(pencil, self.dynamics, on_N, lambda: spectrum.positive(rate))
        self.rightmost, certain = spectrum.rightmost(product, self._progress)
        self.require_stability(interval)
        if not certain and self._fallback(spec):
            return
        if not certain and not is_finite_window(interval):
            warn(
                "the plant's stability could not be confirmed, as some poles are very lightly "
                "damped. None of those found is unstable, and the result assumes that none is.",
                ConvergenceWarning,
            )
        basis, self._symmetric = Basis(self.dynamics, pencil, product), product.symmetric
        stable = self.rightmost.real < 0
        self._compression = Compression(self.dynamics, basis, spectrum, interval, stable)

    def _fallback(self, spec: NormSpec) -> DenseSolver | None:
        if self._dense is None and self._pencil.order <= _DENSE_FALLBACK:
            self._progress.step("solving densely")
            self._dense = DenseSolver(self.dynamics, spec)
            self.rightmost = self._dense.rightmost
            self.require_stability(spec.interval)
        return self._dense

    def solve(self, spec: NormSpec, criterion: Criterion[Gramians]) -> Solution:
        verdict = settle(self._gramian_rounds(spec), criterion, Gramians.measured_from)
        if not verdict.settled:
            if dense := self._fallback(spec):
                return dense.solve(spec, criterion)
            self._report_unsettled(spec, "the compression", *verdict.accuracy)
        plant = verdict.result
        assert plant is not None
        return Solution(
            plant, verdict.settled, functools.partial(self._compression.lift, plant.form)
        )

    def _projections(self, spec: NormSpec) -> Iterator[Gramians]:
        """The plant on a basis that grows towards the error that was last sampled."""
        for _ in range(_MOST_ROUNDS):
            if self._dense:
                return
            self._progress.step(f"compressing, with {len(self._compression)} vectors")
            yield self._compression.plant(spec)
            if not self._compression.grow():
                return

    def _gramian_rounds(
        self, spec: NormSpec, converges: bool = False
    ) -> Iterator[tuple[Gramians, float]]:
        """The projections that have Gramians. `converges` tells that the plant's series does."""
        for plant in self._projections(spec):
            usable = self._has_gramians(plant)
            if usable is None and not converges:
                radius = self._radius(spec, lambda rho: min(1e-3, abs(rho - 1) / 10 + 1e-6))
                if radius >= RADIUS_LIMIT:
                    raise divergence(spec, radius)
                yield from self._gramian_rounds(spec, converges=True)
                return
            error = self._compression.error(plant, self._sides(plant, bool(usable)))
            if usable:
                yield plant, error

    def _has_gramians(self, plant: Gramians) -> bool | None:
        """Whether a projection has Gramians; None if its series diverges."""
        interval = plant.spec.interval
        if plant.form.A.rightmost.real >= 0 and not (
            is_finite_window(interval) or finite_bands(interval)
        ):
            return False
        try:
            return math.isfinite(plant.squared_norm) if plant.equation.converges() else None
        except BilinearError:
            if self.rightmost.real >= 0 and (self._symmetric or self._is_growing(plant)):
                raise
            return False

    def _is_growing(self, plant: Gramians) -> bool:
        """Whether the projection's overflow is that of the plant's own unstable pole."""
        return plant.form.A.rightmost.real <= 1.01 * self.rightmost.real

    def _sides(self, plant: Gramians, usable: bool) -> list[Side]:
        """The sources of the Gramians. N feeds back one term less than the series has."""
        terms, ninputs = plant.spec.terms, self.dynamics.B.shape[1]
        if terms is not None or not usable:
            plant = Gramians(plant.form, replace(plant.spec, terms=max(1, (terms or 3) - 1)))
        on_B = np.broadcast_to(plant.spec.factors(self.dynamics)[1], ninputs)
        sides = [Side(False, on_B, None if terms == 1 else plant.equation.X)]
        if self.dynamics.C is not None:
            on_C = np.ones(len(self.dynamics.C))
            sides.append(Side(True, on_C, None if terms == 1 else plant.equation.Y))
        return sides

    def radius(self, spec: NormSpec) -> float:
        return self._radius(spec, lambda rho: _RADIUS_TOL) if self.dynamics.N else 0.0

    def _radius(self, spec: NormSpec, tolerance: Callable[[float], float]) -> float:
        """Grow the basis for the series' dominant eigenmatrices, in place of the Gramians."""
        C = self.dynamics.C
        silent = np.zeros(self.dynamics.B.shape[1]), np.zeros(0 if C is None else len(C))

        def judged(plant: Gramians) -> tuple[float, float]:
            equation = plant.equation
            sides = [Side(side, silent[side], equation.dominant(side)) for side in (False, True)]
            return equation.radius, self._compression.error(plant, sides)

        def moved(radius: float, worse: float) -> Accuracy:
            change = 0 if radius == worse else abs(radius - worse) / (radius + 1e-9)
            return Accuracy(change, tolerance(radius))

        verdict = settle(map(judged, self._projections(spec)), Criterion(moved))
        if not verdict.settled:
            if dense := self._fallback(spec):
                return dense.radius(spec)
            self._report_unsettled(spec, "the radius of the series", *verdict.accuracy)
        assert verdict.result is not None
        return verdict.result

    def _report_unsettled(self, spec: NormSpec, what: str, reached: float, needed: float) -> None:
        """Raise if the result means nothing, and else warn."""
        accuracy = f"about {reached:.1e}" if reached < 1 else "no better than 1"
        message = (
            f"{what} on {describe(spec.interval)} did not settle with {len(self._compression)} "
            f"vectors: its relative accuracy is {accuracy}"
            + (f", short of {needed:.1e}" if 0 < needed < math.inf else "")
            + ". The Gramians may have no low rank, as for a lightly damped structure. Choose a "
            "narrower band or a shorter window, or solver='dense' if the memory allows."
        )
        if not reached < 0.1:
            raise ConvergenceError(message)
        warn(message, ConvergenceWarning)

    def close(self) -> None:
        self._pencil.close()
