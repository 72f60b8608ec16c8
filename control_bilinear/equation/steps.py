"""One step of the Volterra series: the linear map M -> X with A1 X + X A2' + w(M) = 0.

Equivalently, X is the integral of exp(A1 t) M exp(A2' t) over a time window, or the integral of
(jω I - A1)⁻¹ M (jω I - A2)⁻ᴴ / 2π over a frequency band. The interval enters only through the
weight w, which this module implements together with its derivative:

    whole range:      w(M) = M
    window [t1, t2]:  w(M) = exp(A1 t1) M exp(A2' t1) - exp(A1 t2) M exp(A2' t2)
    frequency bands:  w(M) = F(A1) M + M F(A2)', with F from `bands.py`
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from .._linalg.matrices import Array, frobenius
from .._linalg.sylvester import lyapunov, sylvester
from .._runtime.threads import THREADED_ORDER, one_blas_thread
from ..intervals import Interval, TimeWindow, bands_of
from .bands import band_gradient
from .schur import TAYLOR_DEGREE, Triangular, left, right

#: Largest amplification of the rounding errors in w(M) that is accepted from a Sylvester solve;
#: above it, `_Doubling` is used. On a window of length T, the amplification is about ‖L⁻¹‖ / T,
#: where L(X) = A1 X + X A2'.
_MAX_AMPLIFICATION = 5
#: The accepted amplification of rounding errors for a large problem. It is higher than
#: `_MAX_AMPLIFICATION` because doubling costs as much as ten Sylvester solves or more.
_MAX_AMPLIFICATION_IF_LARGE = 200
#: Number of entries of X above which a problem counts as large.
_LARGE_UNKNOWNS = 40_000


class Pairing(NamedTuple):
    """A term trace(H' X) of a function to differentiate, where X = step.apply(G)."""

    G: Array
    X: Array
    H: Array


class LinearStep(ABC):
    """The map M -> X with A1 X + X A2' + w(M) = 0, for the Schur forms `first` and `second`.

    If both forms are the same object, the equation is a Lyapunov equation, and M must be symmetric.
    """

    def __init__(self, first: Triangular, second: Triangular, interval: Interval) -> None:
        self.first, self.second = first, second
        self.shape = (len(first), len(second))
        self.bands = bands_of(interval)
        window = interval if isinstance(interval, TimeWindow) else TimeWindow(0, math.inf)
        self.start, self.span = window.start, window.stop - window.start

    @abstractmethod
    def apply(self, M: Array, adjoint: bool = False) -> Array:
        """X for this M. The adjoint map has A1' and A2' in place of A1 and A2."""

    def matrix(self) -> Array:
        """The Kronecker matrix that maps M.ravel() to X.ravel(); only for tiny problems."""
        return self._to_matrix(self.apply(self._units()))

    def gradient(self, pairings: Sequence[Pairing]) -> Array:
        """The gradient of Σ trace(H' X) over the pairings with respect to A2; G and H are fixed."""
        raise NotImplementedError("a reduced model is never held as a diagonal")

    def weight_sensitivity(self, G: Array, H: Array) -> float:
        """The error in trace(H' X), for X = apply(G), per relative error in F(A) or exp(A t).

        It applies only to A1 = A2. It is 0 for a step that has no Sylvester solve to amplify the
        error of the weight w.
        """
        return 0.0

    def _units(self) -> Array:
        return np.eye(math.prod(self.shape)).reshape(-1, *self.shape)

    def _to_matrix(self, images: Array) -> Array:
        """The matrix whose columns are the raveled images of the unit matrices `_units()`."""
        return images.reshape(len(images), -1).T

    def _operator(self, M: Array, adjoint: bool = False) -> Array:
        """A1 M + M A2'."""
        A1, A2 = _oriented(self.first.entries, self.second.entries, adjoint)
        return left(A1, M) + right(M, A2)

    def _delay(self, M: Array, adjoint: bool = False) -> Array:
        """exp(A1 t1) M exp(A2' t1), where t1 is the start of the window."""
        if not self.start:
            return M
        F1, F2 = _oriented(self.first.flow(self.start), self.second.flow(self.start), adjoint)
        return right(left(F1, M), F2)

    def _flow_gradient(self, t: float, M: Array) -> Array:
        """The gradient of trace(M' exp(A2 t)) with respect to A2."""
        return t * la.expm_frechet(
            self.second.entries.T * t, M, compute_expm=False, check_finite=False
        )


class _Entrywise(LinearStep):
    """The step for diagonal A1 and A2, where X_ij is M_ij times a factor known in closed form."""

    def __init__(self, first: Triangular, second: Triangular, interval: Interval) -> None:
        super().__init__(first, second, interval)
        sums = first.entries[:, None] + second.entries
        if self.bands:
            self._factors = -(first.band(self.bands)[:, None] + second.band(self.bands)) / sums
        else:
            self._factors = self._delay(
                np.where(sums == 0, self.span, np.expm1(sums * self.span) / sums)
            )

    def apply(self, M: Array, adjoint: bool = False) -> Array:
        return self._factors * M


class _Sylvester(LinearStep):
    """The step that forms w(M) and then solves the quasi-triangular Sylvester equation."""

    def apply(self, M: Array, adjoint: bool = False) -> Array:
        return self.solve(self._weight(M, adjoint), adjoint)

    def solve(self, M: Array, adjoint: bool = False) -> Array:
        """X with A1 X + X A2' + M = 0, or the same with A1' and A2'."""
        first, second = self.first, self.second
        if adjoint:
            S, T, M = first.reflected, second.reflected, M[::-1, ::-1]
        else:
            S, T = first.matrix, second.matrix
        # The blocked solver alternates between the BLAS thread pools of NumPy, SciPy and slycot,
        # which is slow unless each is limited to one thread.
        with one_blas_thread(len(S) >= THREADED_ORDER):
            X = lyapunov(S, -M) if first is second else sylvester(S, T, -M)
        return np.ascontiguousarray(X[::-1, ::-1] if adjoint else X)

    def _weight(self, M: Array, adjoint: bool = False) -> Array:
        if self.bands:
            F1, F2 = _oriented(self.first.band(self.bands), self.second.band(self.bands), adjoint)
            half = left(F1, M)
            return half + (half.T if self.first is self.second and M.ndim == 2 else right(M, F2))
        if math.isfinite(self.span):
            D1, D2 = _oriented(self.first.expm1(self.span), self.second.expm1(self.span), adjoint)
            change = left(D1, M)
            M = -(change + right(M + change, D2))
        return self._delay(M, adjoint)

    def weight_sensitivity(self, G: Array, H: Array) -> float:
        if not self.bands and math.isinf(self.span):
            return 0.0
        F = self.first.band(self.bands) if self.bands else self.first.expm1(self.span)
        Z = self._delay(self.solve(H, adjoint=True), adjoint=True)
        return 2 * float(abs(F).max()) * frobenius(Z @ G)

    def matrix(self) -> Array:
        units = self._units()
        operator, weight = self._to_matrix(self._operator(units)), self._weight(units)
        return -np.linalg.solve(operator, self._to_matrix(weight))

    def gradient(self, pairings: Sequence[Pairing]) -> Array:
        pairs = [(self.solve(H, adjoint=True).T, G, X) for G, X, H in pairings]
        zero = np.zeros_like(self.second.entries)
        total = sum((Zt @ X for Zt, _, X in pairs), zero)
        if self.bands:
            weight = sum((Zt @ G for Zt, G, _ in pairs), zero)
            return total + band_gradient(self.second.entries, self.bands, weight)
        for sign, t in ((1, self.start), (-1, self.start + self.span)):
            if 0 < t < math.inf:
                weight = sum((Zt @ left(self.first.flow(t), G) for Zt, G, _ in pairs), zero)
                total = total + sign * self._flow_gradient(t, weight)
        return total


class _Doubling(LinearStep):
    """The step that integrates over a finite window by repeated doubling of its length h.

        X(2h) = X(h) + exp(A1 h) X(h) exp(A2' h)

    Unlike the Sylvester equation, this holds for any poles, and has no cancellation when the window
    is short compared with the time constants.
    """

    def __init__(self, first: Triangular, second: Triangular, interval: Interval) -> None:
        super().__init__(first, second, interval)
        steps = max(first.halvings(self.span), second.halvings(self.span))
        self._h = self.span / 2**steps
        ladders = first.ladder(self.span, steps), second.ladder(self.span, steps)
        self._ladder = list(zip(*ladders, strict=True))

    def apply(self, M: Array, adjoint: bool = False) -> Array:
        X = self._first_step(M, adjoint)
        for flows in self._ladder:
            F1, F2 = _oriented(*flows, adjoint)
            X = X + right(left(F1, X), F2)
        return self._delay(X, adjoint)

    def _first_step(self, M: Array, adjoint: bool = False) -> Array:
        """The integral X(h) over the first, shortest interval [0, h], by its Taylor series."""
        X = M
        for k in range(TAYLOR_DEGREE, 1, -1):
            X = M + self._h / k * self._operator(X, adjoint)
        return self._h * X

    def gradient(self, pairings: Sequence[Pairing]) -> Array:
        # Reverse-mode differentiation of `apply`, for all pairings at once.
        G, H = np.array([p.G for p in pairings]), np.array([p.H for p in pairings])
        integrals = [self._first_step(G)]
        for F1, F2 in self._ladder:
            integrals.append(integrals[-1] + right(left(F1, integrals[-1]), F2))
        total = on_flow = np.zeros_like(self.second.entries)
        if self.start:
            delayed = left(self.first.flow(self.start), integrals[-1])
            total = self._flow_gradient(self.start, (H.mT @ delayed).sum(0))
            H = self._delay(H, adjoint=True)
        for (F1, F2), X in zip(self._ladder[::-1], integrals[-2::-1], strict=True):
            on_flow = (H.mT @ left(F1, X)).sum(0) + on_flow @ F2.T + F2.T @ on_flow
            H = H + right(left(F1.T, H), F2.T)
        total = total + self._flow_gradient(self._h, on_flow)
        partial = [G]
        for k in range(TAYLOR_DEGREE, 2, -1):
            partial.append(G + self._h / k * self._operator(partial[-1]))
        H = self._h * H
        for k, X in enumerate(partial[::-1], start=2):
            H = self._h / k * H
            total = total + (H.mT @ X).sum(0)
            H = self._operator(H, adjoint=True)
        return total


def _oriented(F1: Array, F2: Array, adjoint: bool) -> tuple[Array, Array]:
    return (F1.T, F2.T) if adjoint else (F1, F2)


def make_step(first: Triangular, second: Triangular, interval: Interval) -> LinearStep:
    """Choose the cheapest implementation of the step that is accurate for these Schur forms."""
    if first.is_diagonal and second.is_diagonal:
        return _Entrywise(first, second, interval)
    step = _Sylvester(first, second, interval)
    if math.isinf(step.span):
        return step
    is_large = math.prod(step.shape) > _LARGE_UNKNOWNS
    limit = step.span * (_MAX_AMPLIFICATION_IF_LARGE if is_large else _MAX_AMPLIFICATION)
    if abs(first.poles[:, None] + second.poles).min() * limit > 1:
        # The sums of the poles underestimate the norm of the inverse Sylvester operator if A is
        # nonnormal, so a test solve checks it too.
        probe = step.solve(np.eye(*step.shape))
        if abs(probe).max() < 4 * limit:
            return step
    return _Doubling(first, second, interval)
