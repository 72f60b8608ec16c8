"""A compression: a projection of the plant whose basis is extended round by round."""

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

#: Number of vectors at which the basis stops growing. At this size each round takes seconds.
_MAX_BASIS_SIZE = 900
#: Relative state error below which only rounding is left, and the projection counts as exact.
_EXACT_STATE_ERROR = 1e-11
#: Memory needed per entry of the (n, k) basis, in bytes. Half is for V, W and one round's error
#: samples, and half is an allowance for everything else.
_BYTES_PER_ENTRY = 64
#: Largest number of columns of B, or of C', from which the initial basis is built. A wider matrix
#: is replaced by four random combinations of its columns, and later rounds add what those miss.
_MAX_SEED_COLUMNS = 4
#: Number of random vectors in the power iteration that looks for divergent modes.
_POWER_VECTORS = 2
#: Number of steps of the power iteration that looks for divergent modes. A few suffice, because
#: later rounds refine such a mode.
_POWER_STEPS = 3


class Compression:
    """A projection of the plant on one growing basis, for both Gramians and any input scale."""

    def __init__(
        self, dynamics: Dynamics, basis: Basis, spectrum: Spectrum, interval: Interval, stable: bool
    ) -> None:
        self._dynamics, self._basis = dynamics, basis
        self._interval, self._stable = interval, stable
        self._enrichment = Enrichment(basis)
        n = basis.pencil.order
        self._largest = min(_MAX_BASIS_SIZE, n // 2, total_memory() // (_BYTES_PER_ENTRY * n))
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
            mixed = G
            if G.shape[1] > _MAX_SEED_COLUMNS:
                mixed = G @ rng.standard_normal((G.shape[1], _MAX_SEED_COLUMNS))
            requests += [Solve(s, mixed, adjoint) for s in shifts]
            if dynamics.steady and not spectrum.singular:
                requests.append(Solve(0, G, adjoint))
        solved = zip(requests, pencil.solve(requests), strict=True)
        basis.include(np.hstack([basis.product.trial(X) if r.adjoint else X for r, X in solved]))
        # The Volterra series may diverge in a mode that B and C barely touch. To get such a mode
        # into the basis, run a power iteration with (s E - A)⁻¹ N_k from random vectors.
        probe = rng.standard_normal((pencil.order, _POWER_VECTORS))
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
        """The Schur form of the projection, without unstable poles if the plant itself is stable.

        A projection of a stable plant can have unstable poles, which are spurious.
        """
        model = self._basis.model
        if self._basis.product.symmetric:
            T, V = la.eigh((model.A + model.A.T) / 2, driver="evd")
            return SchurForm.given(T, model, V, V)
        T, V = la.schur(model.A)
        kept = T.diagonal() < damping_of(self._interval, 0) / 2
        # On finite frequency bands, unstable poles do no harm and help to fit the response, so they
        # are kept.
        if kept.all() or not kept.any() or not self._stable or finite_bands(self._interval):
            return SchurForm.given(T, model, V, V)
        # Spurious unstable poles are nearly uncontrollable and unobservable. Reorder them to the
        # end of the Schur form, decouple them by a Sylvester solve, and drop them.
        T, V, _, _, k, *_ = la.lapack.dtrsen(kept, T, V, job="N")
        X = sylvester(T[:k, :k], -T[k:, k:].T[::-1, ::-1], T[:k, k:][:, ::-1])[:, ::-1]
        return SchurForm.given(T[:k, :k], model, V[:, :k].copy(), V[:, :k] + V[:, k:] @ X.T)

    def error(self, plant: Gramians, sides: list[Source]) -> float:
        """Estimate the projection's error, and remember its directions for `grow`.

        The estimate is the product of the relative state errors of the `sides`, one for each
        Gramian. It is 0 if all of those errors are at the rounding level.
        """
        damping = damping_of(self._interval, 0 if self._stable else plant.form.A.rightmost.real)
        on_N = plant.spec.factors(self._dynamics)[0]
        errors = self._enrichment.sample(plant.form, on_N, sides, self._interval, damping)
        if max(errors) < _EXACT_STATE_ERROR:
            return 0.0
        return math.prod(max(e, _EXACT_STATE_ERROR) for e in errors)

    def grow(self) -> bool:
        """Add the directions of largest error from the last call of `error` to the basis.

        Returns False if the basis has reached its size limit, or no new direction is left.
        """
        return len(self) < self._largest and self._enrichment.grow()

    def lift(self, form: SchurForm, Z: Array, adjoint: bool = False) -> Array:
        """Map the columns Z from the coordinates of `form` to the plant's states.

        `form` may belong to an earlier, smaller basis.
        """
        Z = np.pad((form.W if adjoint else form.V) @ Z, ((0, len(self) - len(form.V)), (0, 0)))
        return (self._basis.W if adjoint else self._basis.V).times(Z)
