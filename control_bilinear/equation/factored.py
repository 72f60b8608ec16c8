"""Factors L of a Gramian P = L L' by quadrature: a slow but accurate fallback.

Neither L L' nor a change of coordinates is formed, so each row of L keeps its relative accuracy.
This serves a small model for which trace(C P C'), computed in Schur coordinates, is lost to
cancellation.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg as la

from .._linalg.matrices import EPS, Array
from .._runtime.cancel import checkpoint
from ..intervals import FrequencyBand, TimeWindow, bands_of
from .realization import Realization
from .schur import TAYLOR_DEGREE, TAYLOR_NORM
from .spec import NormSpec

#: Budget of floating-point operations for one Gramian factor: about a second.
_MAX_FLOPS = 1e10
#: The fixed cost of a NumPy call on small matrices, in floating-point operations.
_FLOPS_PER_CALL = 2e5
#: Number of Gauss-Legendre nodes per panel at the refinement level 0. Each level adds one node, so
#: that two levels do not share the same quadrature error.
_GAUSS_NODES = 8
#: Relative error in the squared H2 norm at which the Volterra series is cut off. It is well below
#: the tolerance of 1e-4 to which two refinement levels must agree.
_TRUNCATION_TOL = 1e-7


class OverBudget(Exception):
    """Computing the Gramian factor would exceed `_MAX_FLOPS`, or has overflowed."""


class FactoredSeries:
    """Sums the Volterra series of the controllability Gramian in the factored form P = L L'.

    A higher `level` refines the quadrature, so that comparing two levels checks the result.
    """

    def __init__(self, model: Realization, spec: NormSpec, level: int) -> None:
        self._model, self._terms, self._level, self._left = model, spec.terms, level, _MAX_FLOPS
        nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_NODES + level)
        self._nodes, self._weights = (nodes + 1) / 2, weights / 2
        self._spend(20 * model.order**3)
        self._balanced = la.matrix_balance(model.A, permute=False)[0]
        self._step: Callable[[Array], Array]
        if bands := bands_of(spec.interval):
            self._step = self._band_step(bands)
        else:
            window = spec.interval if isinstance(spec.interval, TimeWindow) else None
            self._step = self._window_step(window or TimeWindow(0, math.inf))

    def factor(self) -> Array:
        """The factor L. Raises `OverBudget` if it takes too long, or if it overflows."""
        model = self._model
        total = term = self._step(model.B)
        count, before = 1, math.inf
        while len(model.N) and count != self._terms and term.any():
            term = self._step(self._compressed(np.hstack(list(model.N.times(term)))))
            total, count = self._compressed(np.hstack([total, term])), count + 1
            # `share` is the largest ratio of a row norm of this term to the same row norm of the
            # sum. No later term can have a larger ratio, so the summation stops once `share` is too
            # small to affect the output.
            states = _row_norms(total)
            share = float((_row_norms(term) / np.where(states > 0, states, 1)).max())
            observed = _row_norms(model.C @ total).max() / ((abs(model.C) @ states).max() or 1)
            room = _TRUNCATION_TOL / 4**self._level * (1 - min(share / before, 1) ** 2)
            if share <= max(math.sqrt(room) * observed, EPS):
                break
            before = share
        return total

    def _spend(self, operations: float) -> None:
        """Charge floating-point operations to the budget, and raise `OverBudget` if it runs out."""
        checkpoint()
        self._left -= operations + _FLOPS_PER_CALL
        if self._left < 0:
            raise OverBudget

    def _compressed(self, L: Array) -> Array:
        """Reduce the number of columns of L by pivoted QR, keeping L L' accurate row by row."""
        self._spend(10 * L.size * min(L.shape))
        lengths = _row_norms(L)[:, None]
        if not np.isfinite(lengths).all():
            raise OverBudget
        R, order = la.qr((L / np.where(lengths > 0, lengths, 1)).T, mode="r", pivoting=True)
        rank = max(1, int((abs(R.diagonal()) > EPS).sum()))
        return lengths * R[:rank, np.argsort(order)].T

    def _flows(self, t: float) -> tuple[float, list[Array]]:
        """A short time step h, and the list of exp(A h 2^j), until h 2^j = t or it underflows."""
        n = self._model.order
        rate = float(abs(self._balanced).sum(1).max()) / TAYLOR_NORM
        # A finite t is cut into at least n steps. One truncated Taylor series links only states
        # that are a few entries of A apart, and n steps link all connected states.
        if math.isinf(t):
            halvings, h = math.inf, 1 / rate / 2**self._level
        else:
            halvings = math.ceil(math.log2(max(rate * t, n))) + self._level
            h = t / 2**halvings
        self._spend(2 * TAYLOR_DEGREE * n**3)
        change = self._expm1_times(np.eye(n), h)
        flows, diag_m1 = [np.eye(n) + change], change.diagonal()
        while len(flows) <= halvings and flows[-1].any():
            self._spend(2 * n**3)
            # diag(exp(A t)) - 1 is tracked separately, because each squaring would otherwise double
            # the error of a diagonal entry near 1.
            off = flows[-1] - np.diag(flows[-1].diagonal())
            diag_m1 = 2 * diag_m1 + diag_m1**2 + (off * off.T).sum(1)
            flows.append(flow := flows[-1] @ flows[-1])
            np.fill_diagonal(flow, np.where(abs(diag_m1) < 0.5, 1 + diag_m1, flow.diagonal()))
        return h, flows

    def _expm1_times(self, G: Array, t: float) -> Array:
        """(exp(A t) - I) G by its Taylor series, for a small ‖A t‖."""
        X = np.zeros_like(G)
        for k in range(TAYLOR_DEGREE, 0, -1):
            X = t / k * (self._model.A @ (G + X))
        return X

    def _window_step(self, window: TimeWindow) -> Callable[[Array], Array]:
        """The map from G to a factor of the integral of exp(A t) G G' exp(A' t) over the window."""
        h, flows = self._flows(window.stop - window.start)
        delay = self._flows(window.start)[1][-1] if window.start else None

        def step(G: Array) -> Array:
            self._spend(len(self._nodes) * (2 * TAYLOR_DEGREE * len(G) * G.size + _FLOPS_PER_CALL))
            rule = zip(h * self._nodes, h * self._weights, strict=True)
            L = self._compressed(
                np.hstack([math.sqrt(w) * (G + self._expm1_times(G, t)) for t, w in rule])
            )
            for flow in flows[:-1]:
                L = self._compressed(np.hstack([L, flow @ L]))
            return L if delay is None else delay @ L

        return step

    def _band_step(self, bands: tuple[FrequencyBand, ...]) -> Callable[[Array], Array]:
        """The map from G to a factor of the frequency-limited Gramian of the pair (A, G)."""
        poles, eye = la.eigvals(self._balanced), np.eye(self._model.order)
        panels = [panel for band in bands for panel in self._panels(band, poles)]

        def step(G: Array) -> Array:
            L = G[:, :0]
            for points, weights in panels:
                self._spend(len(points) * 8 * len(G) ** 2 * (len(G) / 3 + G.shape[1]))
                Z = np.linalg.solve(1j * points[:, None, None] * eye - self._model.A, G)
                Z *= np.sqrt(weights / np.pi)[:, None, None]
                L = self._compressed(np.hstack([L, *Z.real, *Z.imag]))
            return L

        return step

    def _panels(self, band: FrequencyBand, poles: Array) -> Iterator[tuple[Array, Array]]:
        """Gauss nodes and weights in ω, on panels narrower than their distance from the poles."""
        high = band.high
        # Far above the poles the integrand is smooth in 1 / ω, so a single panel in that variable
        # covers the frequencies up to infinity.
        if math.isinf(high):
            high = 4 * max(abs(poles).max(), band.low) * 2**self._level
            yield high / self._nodes, high * self._weights / self._nodes**2
        spans = [(band.low, high)]
        while spans:
            self._spend(0)
            first, last = spans.pop()
            middle, width = (first + last) / 2, last - first
            if width * 2**self._level > abs(1j * middle - poles).min():
                spans += [(first, middle), (middle, last)]
            else:
                yield first + width * self._nodes, width * self._weights


def _row_norms(L: Array) -> Array:
    """The norms of the rows, safe from the underflow of squares."""
    return np.hypot.reduce(L, axis=1, initial=0)
