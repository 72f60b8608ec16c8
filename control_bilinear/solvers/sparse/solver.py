"""The sparse solver's decisions: when a compression has settled, and what to do if it does not."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from ..._matrices import Array
from ..._progress import Progress
from ...errors import BilinearError, ConvergenceError, ConvergenceWarning, warn
from ...intervals import describe, finite_bands, is_finite_window
from ..base import Criterion, Solver, Source
from ..dense import DenseSolver
from ..equation import RADIUS_LIMIT
from ..plant import Plant, divergence
from ..problem import Problem
from ..quadrature import damping_of
from .basis import Basis
from .compression import Compression
from .enrichment import Side
from .geometry import choose_geometry
from .pencil import Pencil
from .spectrum import Spectrum

#: A plant of up to this many states that does not compress goes to the dense solver.
_DENSE_FALLBACK = 3000
_MOST_ROUNDS = 60
#: No result counts while the estimate of the states' error is above this.
_ROUGH = 0.03

T = TypeVar("T")


class _Trail(Generic[T]):
    """Earlier results. The change from a clearly worse one is at least the latest one's error."""

    def __init__(self) -> None:
        self._entries: list[tuple[T, float]] = []

    def worse_than(self, result: T, error: float) -> T | None:
        """Record a result, and return the latest with three times its error; itself if exact."""
        worse = [k for k, (_, before) in enumerate(self._entries) if before >= 3 * error]
        self._entries = [*self._entries[max(worse, default=0) :], (result, error)]
        return result if not error else self._entries[0][0] if worse and error < _ROUGH else None


class SparseSolver(Solver):
    """Holds the sparse factors and a compression of the plant."""

    def __init__(self, source: Source, problem: Problem, progress: Progress) -> None:
        self.source, self._progress = source, progress
        self._pencil = Pencil(source)
        self._dense: DenseSolver | None = None
        try:
            self._survey(problem)
        except BaseException:
            self.close()
            raise

    def _survey(self, problem: Problem) -> None:
        pencil, interval = self._pencil, problem.interval
        self._progress.step("factoring")
        rate = damping_of(interval, 0)
        spectrum = Spectrum(pencil, rate or 1.0)
        on_N = self.source.scales(problem)[0]
        geometry = choose_geometry(pencil, self.source, on_N, lambda: spectrum.positive(rate))
        self.rightmost, certain = spectrum.rightmost(geometry, self._progress)
        self.require_stability(interval)
        if not certain and self._falls_back(problem):
            return
        if not certain and not is_finite_window(interval):
            warn(
                "the plant's stability could not be confirmed, as some poles are very lightly "
                "damped. None of those found is unstable, and the result assumes that none is.",
                ConvergenceWarning,
            )
        basis, self._symmetric = Basis(self.source, pencil, geometry), geometry.symmetric
        stable = self.rightmost.real < 0
        self._compression = Compression(self.source, basis, spectrum, interval, stable)

    def _falls_back(self, problem: Problem) -> bool:
        if self._dense is None and self._pencil.order <= _DENSE_FALLBACK:
            self._progress.step("solving densely")
            self._dense = DenseSolver(self.source, problem)
            self.rightmost = self._dense.rightmost
            self.require_stability(problem.interval)
        return self._dense is not None

    def _next(self, problem: Problem) -> Plant:
        self._progress.step(f"compressing, with {len(self._compression)} vectors")
        return self._compression.plant(problem)

    def plant(self, problem: Problem, criterion: Criterion) -> Plant:
        if self._dense is not None:
            return self._dense.plant(problem)
        trail: _Trail[Plant] = _Trail()
        best, reached, needed, radius = None, math.inf, 0.0, None
        for _ in range(_MOST_ROUNDS):
            plant = self._next(problem)
            usable = self._has_gramians(plant)
            if usable is None and radius is None:  # is it the plant that diverges?
                radius = self._radius(problem, lambda rho: min(1e-3, abs(rho - 1) / 10 + 1e-6))
                if radius >= RADIUS_LIMIT:
                    raise divergence(problem, radius)
                if self._dense is not None:
                    break
                continue
            error = self._compression.error(plant, self._sides(plant, bool(usable)))
            if usable and (previous := trail.worse_than(plant, error)) is not None:
                plant.measure_from(previous)
                best, (reached, needed) = plant, criterion(plant, previous)
                if reached <= needed:
                    self._form = plant.form
                    return plant
            if not self._compression.grow():
                break
        if self._falls_back(problem):
            return self.plant(problem, criterion)
        self._report_unsettled(problem, "the compression", reached, needed)
        assert best is not None
        best.settled, self._form = False, best.form
        return best

    def _has_gramians(self, plant: Plant) -> bool | None:
        """Whether a projection has Gramians; None if its series diverges."""
        interval = plant.problem.interval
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

    def _is_growing(self, plant: Plant) -> bool:
        """Whether the projection's overflow is that of the plant's own unstable pole."""
        return plant.form.A.rightmost.real <= 1.01 * self.rightmost.real

    def _sides(self, plant: Plant, usable: bool) -> list[Side]:
        """The sources of the Gramians. N feeds back one term less than the series has."""
        terms, ninputs = plant.problem.terms, self.source.B.shape[1]
        if terms is not None or not usable:
            plant = Plant(plant.form, replace(plant.problem, terms=max(1, (terms or 3) - 1)))
        on_B = np.broadcast_to(self.source.scales(plant.problem)[1], ninputs)
        sides = [Side(False, on_B, None if terms == 1 else plant.equation.X)]
        if self.source.C is not None:
            on_C = np.ones(len(self.source.C))
            sides.append(Side(True, on_C, None if terms == 1 else plant.equation.Y))
        return sides

    def radius(self, problem: Problem) -> float:
        return self._radius(problem, lambda rho: 1e-5) if self.source.N else 0.0

    def _radius(self, problem: Problem, tolerance: Callable[[float], float]) -> float:
        """Grow the basis for the series' dominant eigenmatrices, in place of the Gramians."""
        trail: _Trail[float] = _Trail()
        radius, reached, C = math.inf, math.inf, self.source.C
        silent = np.zeros(self.source.B.shape[1]), np.zeros(0 if C is None else len(C))
        for _ in range(0 if self._dense else _MOST_ROUNDS):
            plant = self._next(problem)
            equation = plant.equation
            sides = [Side(side, silent[side], equation.dominant(side)) for side in (False, True)]
            error, radius = self._compression.error(plant, sides), equation.radius
            if (previous := trail.worse_than(radius, error)) is not None:
                reached = 0 if radius == previous else abs(radius - previous) / (radius + 1e-9)
                if reached <= tolerance(radius):
                    return radius
            if not self._compression.grow():
                break
        if self._falls_back(problem):
            assert self._dense is not None
            return self._dense.radius(problem)
        self._report_unsettled(problem, "the radius of the series", reached, tolerance(radius))
        return radius

    def _report_unsettled(self, problem: Problem, what: str, reached: float, needed: float) -> None:
        """Raise if the result means nothing, and else warn."""
        accuracy = f"about {reached:.1e}" if reached < 1 else "no better than 1"
        message = (
            f"{what} on {describe(problem.interval)} did not settle with {len(self._compression)} "
            f"vectors: its relative accuracy is {accuracy}"
            + (f", short of {needed:.1e}" if 0 < needed < math.inf else "")
            + ". The Gramians may have no low rank, as for a lightly damped structure. Choose a "
            "narrower band or a shorter window, or solver='dense' if the memory allows."
        )
        if not reached < 0.1:
            raise ConvergenceError(message)
        warn(message, ConvergenceWarning)

    def lift(self, Z: Array, adjoint: bool = False) -> Array:
        if self._dense is not None:
            return self._dense.lift(Z, adjoint)
        return self._compression.lift((self._form.W if adjoint else self._form.V) @ Z, adjoint)

    def close(self) -> None:
        self._pencil.close()
