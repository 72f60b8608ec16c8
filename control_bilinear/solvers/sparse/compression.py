"""A projection of the plant that can be improved round by round."""

import math

import numpy as np
import scipy.linalg as la

from ..._linalg.matrices import Array
from ..._linalg.sylvester import sylvester
from ..._runtime.memory import total_memory
from ...equation.gramians import Gramians
from ...equation.quadrature import damping_of
from ...equation.schur import SchurForm
from ...equation.spec import NormSpec
from ...intervals import Interval, bands_of, finite_bands
from ...system.dynamics import Dynamics
from .basis import Basis
from .enrichment import Enrichment, Source
from .pencil import Solve
from .spectrum import Spectrum

#: The basis stops growing beyond this size, where each round takes seconds.
_LARGEST_BASIS = 900
#: A relative state error below this is rounding, and the compression counts as exact.
_EXACT = 1e-11
#: The bytes for each entry of the basis: V, W, a round's samples, and as much again for the rest.
_BYTES_PER_ENTRY = 64
#: More columns of B or C' enter the initial basis as random sums; later rounds add the rest.
_SEED_PORTS = 4
#: The vectors and steps of a power iteration; few, as later rounds refine a divergent mode.
_PROBES, _POWER_STEPS = 2, 3


class Compression:
    """One basis, which serves both Gramians and any input scale, and only ever grows."""

    def __init__(
        self, dynamics: Dynamics, basis: Basis, spectrum: Spectrum, interval: Interval, stable: bool
    ) -> None:
        self._dynamics, self._basis = dynamics, basis
        self._interval, self._stable = interval, stable
        self._enrichment = Enrichment(basis)
        n = basis.pencil.order
        self._largest = min(_LARGEST_BASIS, n // 2, total_memory() // (_BYTES_PER_ENTRY * n))
        self._seed(spectrum)

    def __len__(self) -> int:
        return len(self._basis)

    def _seed(self, spectrum: Spectrum) -> None:
        """Build the initial basis from (s E - A)⁻¹ B and its dual, at real shifts s."""
        dynamics, basis, pencil = self._dynamics, self._basis, self._basis.pencil
        rng = np.random.default_rng(0)
        spans = [(band.low, band.high) for band in bands_of(self._interval)]
        spans = spans or [(damping_of(self._interval, 0), math.inf)]
        shifts = list(dict.fromkeys(s for span in spans for s in spectrum.ladder(*span)))
        requests = []
        for G, adjoint in ((basis.B, False), (basis.C.T, True))[: 1 + len(basis.C[:1])]:
            ports = G.shape[1]
            mixed = G if ports <= _SEED_PORTS else G @ rng.standard_normal((ports, _SEED_PORTS))
            requests += [Solve(s, mixed, adjoint) for s in shifts]
            if dynamics.steady and not spectrum.singular:
                requests.append(Solve(0, G, adjoint))
        solved = zip(requests, pencil.solve(requests), strict=True)
        basis.include(np.hstack([basis.product.trial(X) if r.adjoint else X for r, X in solved]))
        # A random power iteration finds divergent modes that B and C barely excite.
        probe = rng.standard_normal((pencil.order, _PROBES))
        for _ in range(_POWER_STEPS if pencil.N else 0):
            fed = sum((rng.standard_normal() * (Nk @ probe) for Nk in pencil.N), 0 * probe)
            responses = zip(shifts, pencil.solve([Solve(s, fed) for s in shifts]), strict=True)
            following = sum((math.sqrt(abs(s) or spectrum.low) * X for s, X in responses), 0 * fed)
            probe = following / abs(following).max() if np.any(following) else probe
        if pencil.N or not len(basis):
            basis.include(probe)

    def plant(self, spec: NormSpec) -> Gramians:
        """The Gramians of the current projection."""
        return Gramians(self._form().with_input_scale(*spec.factors(self._dynamics)), spec)

    def _form(self) -> SchurForm:
        """The projection's Schur form, without spurious unstable poles of a stable plant."""
        model = self._basis.model
        if self._basis.product.symmetric:
            T, V = la.eigh((model.A + model.A.T) / 2, driver="evd")
            return SchurForm.given(T, model, V, V)
        T, V = la.schur(model.A)
        kept = T.diagonal() < damping_of(self._interval, 0) / 2
        # On finite bands such poles do no harm, and are part of the fit.
        if kept.all() or not kept.any() or not self._stable or finite_bands(self._interval):
            return SchurForm.given(T, model, V, V)
        # They are all but uncontrollable and unobservable, so they are split off and dropped.
        T, V, _, _, k, *_ = la.lapack.dtrsen(kept, T, V, job="N")
        X = sylvester(T[:k, :k], -T[k:, k:].T[::-1, ::-1], T[:k, k:][:, ::-1])[:, ::-1]
        return SchurForm.given(T[:k, :k], model, V[:, :k].copy(), V[:, :k] + V[:, k:] @ X.T)

    def error(self, plant: Gramians, sides: list[Source]) -> float:
        """The product of the relative state errors for P and Q; 0 at the rounding level."""
        damping = damping_of(self._interval, 0 if self._stable else plant.form.A.rightmost.real)
        on_N = plant.spec.factors(self._dynamics)[0]
        errors = self._enrichment.sample(plant.form, on_N, sides, self._interval, damping)
        return 0.0 if max(errors) < _EXACT else math.prod(max(e, _EXACT) for e in errors)

    def grow(self) -> bool:
        """Add the directions in which the last `error` was largest; False if that is impossible."""
        return len(self) < self._largest and self._enrichment.grow()

    def lift(self, form: SchurForm, Z: Array, adjoint: bool = False) -> Array:
        """Map Z to the plant's coordinates. `form` may be of an earlier, smaller basis."""
        Z = np.pad((form.W if adjoint else form.V) @ Z, ((0, len(self) - len(form.V)), (0, 0)))
        return (self._basis.W if adjoint else self._basis.V).times(Z)
