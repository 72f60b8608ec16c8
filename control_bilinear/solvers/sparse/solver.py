"""The sparse solver's outer loop, and its fallbacks when the compression does not converge."""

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

#: Up to this order, O(n³) work is affordable, so the dense solver takes over after a failure.
_DENSE_FALLBACK = 3000
#: A lost norm is recomputed densely only up to this order (seconds), as that may fail too.
_DENSE_RETRY = 1000
#: An isolated dominant eigenvalue converges within this basis size; beyond it, assume a cluster.
_CLUSTER_VECTORS = 200
#: Each round adds half of the basis at most, so this many is reached only by a stalled one.
_MOST_ROUNDS = 60
#: With more outputs than this, Q is not of low rank, so only P is used to grow the basis.
_MOST_OUTPUTS = 100
#: A projection's unstable pole is spurious if it is beyond this factor times the plant's.
_OWN_POLE = 1.01
#: While a projection has no Gramians, the series truncated at this many terms guides the basis.
_STEERING_TERMS = 3
#: At this relative error a result has no correct digit, so it raises instead of warning.
_MEANINGLESS = 0.1
#: A resonance with a damping ratio below this needs vectors of its own.
_LIGHT_DAMPING = 0.05


class SparseSolver(Solver):
    """Holds the sparse factors and a compression of the plant."""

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
        # The dense solver scales the states more freely, which may keep a norm that is lost here.
        is_small = self._pencil.order <= _DENSE_RETRY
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
        """The successive projections. The consumer calls `error` on each, to guide the next."""
        for _ in range(_MOST_ROUNDS):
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
        """The projections that have Gramians. `converges` tells that the plant's series does."""
        for plant in self._projections(spec):
            usable = self._has_gramians(plant)
            if usable is None and not converges:
                radius = self.radius(spec, rough=True)
                # The radius can take hundreds of vectors for which the Gramians have no use.
                self._reset_compression(spec)
                if math.inf > radius >= RADIUS_LIMIT:
                    raise divergence(spec, radius)
                yield from self._gramian_rounds(spec, converges=True)
                return
            error = self._compression.error(plant, self._sides(plant, bool(usable)))
            if usable:
                yield plant, error

    def _has_gramians(self, plant: Gramians) -> bool | None:
        """Whether a projection has Gramians; None if its series diverges."""
        allows_any_pole = is_finite_window(plant.spec.interval) or finite_bands(plant.spec.interval)
        if plant.form.A.rightmost.real >= 0 and not allows_any_pole:
            return False
        try:
            return math.isfinite(plant.squared_norm) if plant.equation.converges() else None
        except (UnstableSystemError, ConvergenceError):
            if self.rightmost.real >= 0 and (self._product.symmetric or self._is_growing(plant)):
                raise
            return False

    def _is_growing(self, plant: Gramians) -> bool:
        """Whether the projection's overflow is that of the plant's own unstable pole."""
        return plant.form.A.rightmost.real <= _OWN_POLE * self.rightmost.real

    def _sides(self, plant: Gramians, usable: bool) -> list[Source]:
        """The sources of P and Q. That of a K-term Gramian contains the (K - 1)-term one."""
        terms, ninputs = plant.spec.terms, self.dynamics.B.shape[1]
        if terms is not None or not usable:
            fewer = max(1, (terms or _STEERING_TERMS) - 1)
            plant = Gramians(plant.form, replace(plant.spec, terms=fewer))
        on_B = np.broadcast_to(plant.spec.factors(self.dynamics)[1], ninputs)
        sides = [Source(False, on_B, None if terms == 1 else plant.equation.X)]
        if self.dynamics.C is not None and len(self.dynamics.C) <= _MOST_OUTPUTS:
            on_C = np.ones(len(self.dynamics.C))
            sides.append(Source(True, on_C, None if terms == 1 else plant.equation.Y))
        return sides

    def radius(self, spec: NormSpec, rough: bool = False) -> float:
        """Grow the basis for the series' dominant eigenmatrices, in place of the Gramians."""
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
            # In a cluster of eigenvalues the error stalls, and a larger basis counts as better.
            return estimate, min(errors) * min(_CLUSTER_VECTORS / estimate.vectors, 1) ** 2

        verdict = settle(map(estimated, self._projections(spec)), Criterion(radius_settles(rough)))
        if not verdict.settled:
            if dense := self._fallback(spec):
                return dense.radius(spec, rough)
            self._report_unsettled(spec, "the radius of the series", *verdict.accuracy)
        assert verdict.result is not None
        return verdict.result.radius

    def _report_unsettled(self, spec: NormSpec, what: str, reached: float, needed: float) -> None:
        """Raise if the result means nothing, and else warn."""
        accuracy = f"about {reached:.1e}" if reached < 1 else "no better than 1"
        message = (
            f"{what} on {describe(spec.interval)} did not settle with {len(self._compression)} "
            f"vectors: its relative accuracy is {accuracy}"
            + (f", short of {needed:.1e}" if 0 < needed < math.inf else "")
            + f". {self._advice(spec)}"
        )
        if not reached < _MEANINGLESS:
            raise ConvergenceError(message)
        warn(message, ConvergenceWarning)

    def _advice(self, spec: NormSpec) -> str:
        """The causes of a high rank that the last projection shows, each with its remedy."""
        form, advice = self._latest.form, []
        poles = form.A.poles
        if (light := int((-poles.real < _LIGHT_DAMPING * abs(poles.imag)).sum())) > len(poles) / 4:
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
