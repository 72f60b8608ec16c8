"""The sparse solver's outer loop, and its fallbacks when the projection does not converge."""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._runtime.memory import total_memory
from ..._runtime.progress import Progress
from ...equation.gramians import Gramians, divergence
from ...equation.growth import RADIUS_LIMIT
from ...equation.quadrature import damping_of
from ...equation.spec import NormSpec
from ...errors import ConvergenceError, ConvergenceWarning, UnstableSystemError, warn
from ...intervals import describe, finite_bands, is_finite_window
from ...system.dynamics import Dynamics
from ..base import Solution, Solver
from ..criteria import Criterion, RadiusEstimate, radius_settles, settle
from ..dense import DenseSolver, dense_bytes
from .basis import Basis
from .compression import Compression
from .enrichment import Source
from .inner_product import choose_inner_product
from .pencil import Pencil
from .spectrum import Spectrum

#: Largest order at which the dense solver, with its O(n³) work, takes over if the sparse one fails.
_MAX_DENSE_FALLBACK_STATES = 3000
#: Largest order at which the dense solver recomputes a norm that was lost to cancellation. The
#: limit keeps the retry to seconds, because it may lose the norm too.
_MAX_DENSE_RETRY_STATES = 1000
#: Basis size within which the spectral radius of the Volterra series converges if its dominant
#: eigenvalue is isolated. Beyond this size, the eigenvalue is assumed to lie in a cluster.
_MAX_ISOLATED_VECTORS = 200
#: Limit on the rounds of basis growth. A round can enlarge the basis by up to half, so only a basis
#: that has stalled reaches this limit before its size limit.
_MAX_ROUNDS = 60
#: Largest number of outputs for which the observability Gramian Q is taken to have low rank. With
#: more outputs, the basis is grown for the controllability Gramian P alone.
_MAX_LOW_RANK_OUTPUTS = 100
#: Ratio of the real part of a projection's unstable pole to that of the plant's rightmost pole,
#: above which the projection's pole is spurious.
_SPURIOUS_POLE_RATIO = 1.01
#: While a projection has no Gramians, the basis is grown for the Gramians of the Volterra series
#: truncated to three terms.
_FALLBACK_TERMS = 3
#: Relative error from which an unconverged result has no correct digit, so that the solver raises
#: an error instead of a warning.
_MAX_USABLE_ERROR = 0.1
#: Damping ratio below which a resonance needs basis vectors of its own. Such poles are counted to
#: explain why a projection did not converge.
_LIGHT_DAMPING_RATIO = 0.05


class SparseSolver(Solver):
    """Holds the sparse factorizations of s E - A, and a projection of the plant (compression)."""

    def __init__(self, dynamics: Dynamics, spec: NormSpec, progress: Progress) -> None:
        self.dynamics, self._progress = dynamics, progress
        self._pencil = Pencil(dynamics)
        self._dense: DenseSolver | None = None
        try:
            self._set_up(spec)
        except BaseException:
            self.close()
            raise

    def _set_up(self, spec: NormSpec) -> None:
        pencil, interval = self._pencil, spec.interval
        self._progress.step("factoring")
        rate = damping_of(interval, 0)
        self._spectrum = spectrum = Spectrum(pencil, rate or 1.0)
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
        self._product = product
        self._reset_compression(spec)

    def _reset_compression(self, spec: NormSpec) -> None:
        basis, stable = Basis(self.dynamics, self._pencil, self._product), self.rightmost.real < 0
        self._compression = Compression(self.dynamics, basis, self._spectrum, spec.interval, stable)

    def _fallback(self, spec: NormSpec) -> DenseSolver | None:
        """Switch to the dense solver and return it, or return None if the plant is too large."""
        if self._dense is None and self._pencil.order <= _MAX_DENSE_FALLBACK_STATES:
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
        # If the norm is lost to cancellation, try the dense solver, which is freer to scale the
        # states and may therefore resolve it.
        is_small = self._pencil.order <= _MAX_DENSE_RETRY_STATES
        if is_small and plant.form.C.size and plant.is_lost and (dense := self._fallback(spec)):
            return dense.solve(spec, criterion)
        if verdict.disagreeing is not None:
            plant.distrust_hankel_values(verdict.disagreeing)
        lift = functools.partial(self._compression.lift, plant.form)
        if self.rightmost.real < 0 and not self._product.symmetric:
            metric = self._product.metric
            self.rightmost = self._spectrum.slowest_pole(self.rightmost, plant.form, lift, metric)
        return Solution(plant, verdict.settled, lift)

    def _projections(self, spec: NormSpec) -> Iterator[Gramians]:
        """Yield the projections of the plant on a growing basis.

        The sequence ends when the basis cannot grow or the dense solver has taken over. The caller
        must call `Compression.error` on each projection, since the basis then grows by the error
        samples of that call.
        """
        for _ in range(_MAX_ROUNDS):
            if self._dense:
                return
            self._progress.step(f"compressing, with {len(self._compression)} vectors")
            self._latest = self._compression.plant(spec)
            yield self._latest
            if not self._compression.grow():
                return

    def _gramian_rounds(
        self, spec: NormSpec, converges: bool = False
    ) -> Iterator[tuple[Gramians, float]]:
        """Yield each projection that has Gramians, with its estimated state error.

        If a projection's Volterra series diverges, the spectral radius of the plant's own series is
        computed, and an error is raised if that diverges too. `converges` says that this check has
        already been passed.
        """
        for plant in self._projections(spec):
            usable = self._has_gramians(plant)
            if usable is None and not converges:
                radius = self.radius(spec, rough=True)
                # Computing the radius can add hundreds of basis vectors that the Gramians do not
                # need, so start again with a new basis.
                self._reset_compression(spec)
                if math.inf > radius >= RADIUS_LIMIT:
                    raise divergence(spec, radius)
                yield from self._gramian_rounds(spec, converges=True)
                return
            error = self._compression.error(plant, self._sides(plant, bool(usable)))
            if usable:
                yield plant, error

    def _has_gramians(self, plant: Gramians) -> bool | None:
        """True if a projection has Gramians, None if its Volterra series diverges, else False."""
        allows_any_pole = is_finite_window(plant.spec.interval) or finite_bands(plant.spec.interval)
        if plant.form.A.rightmost.real >= 0 and not allows_any_pole:
            return False
        try:
            return math.isfinite(plant.squared_norm) if plant.equation.converges() else None
        except (UnstableSystemError, ConvergenceError):
            # Raise if the overflow is due to the plant's own unstable pole, not a spurious one.
            is_genuine = plant.form.A.rightmost.real <= _SPURIOUS_POLE_RATIO * self.rightmost.real
            if self.rightmost.real >= 0 and (self._product.symmetric or is_genuine):
                raise
            return False

    def _sides(self, plant: Gramians, usable: bool) -> list[Source]:
        """The right-hand sides of the equations for P and Q, whose errors guide the basis.

        The equation of a Gramian with K Volterra terms has the Gramian with K - 1 terms on its
        right-hand side. `usable` says whether the projection has Gramians.
        """
        terms, ninputs = plant.spec.terms, self.dynamics.B.shape[1]
        if terms is not None or not usable:
            fewer = max(1, (terms or _FALLBACK_TERMS) - 1)
            plant = Gramians(plant.form, replace(plant.spec, terms=fewer))
        on_B = np.broadcast_to(plant.spec.factors(self.dynamics)[1], ninputs)
        sides = [Source(False, on_B, None if terms == 1 else plant.equation.X)]
        if self.dynamics.C is not None and len(self.dynamics.C) <= _MAX_LOW_RANK_OUTPUTS:
            on_C = np.ones(len(self.dynamics.C))
            sides.append(Source(True, on_C, None if terms == 1 else plant.equation.Y))
        return sides

    def radius(self, spec: NormSpec, rough: bool = False) -> float:
        """Compute the spectral radius of the Volterra series on ever larger projections.

        Here the basis is grown to capture the dominant eigenmatrices of the map from one term of
        the series to the next, rather than the Gramians.
        """
        if not self.dynamics.N:
            return 0.0
        C = self.dynamics.C
        no_ports = np.zeros(self.dynamics.B.shape[1]), np.zeros(0 if C is None else len(C))
        errors = []

        def estimated(plant: Gramians) -> tuple[RadiusEstimate, float]:
            equation = plant.equation
            sides = [
                Source(side, no_ports[side], equation.dominant(side)) for side in (False, True)
            ]
            estimate = RadiusEstimate(equation.find_radius(rough).value, len(self._compression))
            errors.append(self._compression.error(plant, sides))
            # If the dominant eigenvalues are clustered, the error estimate stalls. Scale it down as
            # the basis grows, so that `settle` still treats a larger basis as more accurate.
            return estimate, min(errors) * min(_MAX_ISOLATED_VECTORS / estimate.vectors, 1) ** 2

        verdict = settle(map(estimated, self._projections(spec)), Criterion(radius_settles(rough)))
        if not verdict.settled:
            if dense := self._fallback(spec):
                return dense.radius(spec, rough)
            self._report_unsettled(spec, "the radius of the series", *verdict.accuracy)
        assert verdict.result is not None
        return verdict.result.radius

    def _report_unsettled(self, spec: NormSpec, what: str, reached: float, needed: float) -> None:
        """Warn that `what` did not converge, or raise if the result has no correct digit."""
        accuracy = f"about {reached:.1e}" if reached < 1 else "no better than 1"
        message = (
            f"{what} on {describe(spec.interval)} did not settle with {len(self._compression)} "
            f"vectors: its relative accuracy is {accuracy}"
            + (f", short of {needed:.1e}" if 0 < needed < math.inf else "")
            + f". {self._advice(spec)}"
        )
        if not reached < _MAX_USABLE_ERROR:
            raise ConvergenceError(message)
        warn(message, ConvergenceWarning)

    def _advice(self, spec: NormSpec) -> str:
        """Sentences on why the last projection suggests a high rank, each with a remedy."""
        form, advice = self._latest.form, []
        poles = form.A.poles
        light = int((-poles.real < _LIGHT_DAMPING_RATIO * abs(poles.imag)).sum())
        if light > len(poles) / 4:
            advice.append(
                f"{light} of its poles are lightly damped: choose a narrower band or a shorter "
                "window."
            )
        if len(form.N) and form.N.inner is None and spec.terms != 1:
            advice.append(
                "The N_k feed many states: cut the series with terms=2, or choose a smaller "
                "input_scale."
            )
        if dense_bytes(self.dynamics) < total_memory():
            advice.append("solver='dense' needs no low rank, but may take long.")
        return " ".join(advice) or "Use fewer inputs and outputs, or a narrower interval."

    def close(self) -> None:
        self._pencil.close()
