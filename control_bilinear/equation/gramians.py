"""The Gramians of a plant or of its projection. The H2 methods see a plant only through them."""

from __future__ import annotations

import math

import numpy as np

from .._linalg.matrices import EPS, Array
from .._runtime.lazy import cached_property
from .._runtime.pool import side_by_side
from .._runtime.threads import THREADED_ORDER
from ..errors import DivergentSeriesError, UnstableSystemError
from ..intervals import describe
from .balancing import Balancing, balance
from .rounding import LOST, Rounding, rounding_of, trace_rounding
from .schur import SchurForm
from .series import Equation
from .spec import NormSpec

#: The spectral radius of the Volterra series that an automatic input scale aims at. It leaves room
#: for an estimate of the radius that is too low by nearly a factor of 2.
SAFE_RADIUS = 0.5
#: A Hankel singular value is trusted only if its ratio to the error caused by rounding the entries
#: of P and Q reaches this bound. The bound is high because, on a window that starts late, the
#: Gramians of a nonnormal plant have errors some hundred times larger than that rounding.
_MIN_HSV_TO_NOISE = 3000
#: Relative tolerance to which two projections of a large plant must agree on a Hankel singular
#: value for it to be trusted. On a window that starts late, a change of 1% in the last retained
#: value can change the truncation by a factor of 2.
_HSV_AGREEMENT_TOL = 1e-3


def safe_scale(radius: float) -> float:
    """The factor on the input scale that changes the spectral radius to `SAFE_RADIUS`."""
    return math.sqrt(SAFE_RADIUS / radius)


def divergence(spec: NormSpec, radius: float) -> DivergentSeriesError:
    """The exception for a Volterra series that diverges with this spectral radius."""
    scale = safe_scale(radius)
    remedy = f"input_scale={scale:.2g}"
    if spec.input_scale is not None:
        remedy = f"{scale:.2g} times the input_scale"
    return DivergentSeriesError(
        f"the Volterra series diverges on {describe(spec.interval)}: its spectral radius is "
        f"{radius:.5g}, and the Gramians exist only below 1. Use {remedy} for a radius near "
        f"{SAFE_RADIUS}, cut the series with terms=, or choose a shorter interval.",
        radius,
    )


class Gramians:
    """The Gramians P and Q of a model in Schur form, whose inputs are already scaled.

    The model may be a compression: the projection of a large plant on a low-dimensional basis.

    Attributes
    ----------
    gap
        For a compression, an estimate of its H2 distance from the full plant; else 0.
    """

    def __init__(
        self, form: SchurForm, spec: NormSpec, gap: float = 0.0, equation: Equation | None = None
    ) -> None:
        self.form, self.spec, self.gap = form, spec, gap
        if equation is not None:
            self.equation = equation

    @cached_property
    def equation(self) -> Equation:
        """The generalized Lyapunov equation of this model, whose solutions are P and Q."""
        return self.against(self.form)

    def against(self, other: SchurForm) -> Equation:
        """The equation of the cross Gramians with another model."""
        return Equation(self.form, other, self.spec.interval, self.spec.terms)

    def measured_from(self, worse: Gramians) -> Gramians:
        """A copy whose `gap` is the H2 distance from `worse`, a projection on a smaller basis."""
        if worse is self:
            return self
        inner_product = self.against(worse.form).inner_product
        squared = abs(self.squared_norm - 2 * inner_product + worse.squared_norm)
        gap = math.sqrt(max(squared - 4 * self.noise, 0))
        return Gramians(self.form, self.spec, gap, self.equation)

    def require_convergence(self) -> None:
        """Raise unless the series converges."""
        if not self.equation.converges():
            raise divergence(self.spec, float(self._finite(self.equation.radius)))

    def _finite(self, value: Array | float) -> Array:
        if np.isfinite(value).all():
            return np.asarray(value)
        pole = self.form.A.rightmost
        raise UnstableSystemError(
            f"the Gramians overflow on {describe(self.spec.interval)} (the rightmost pole has "
            f"the real part {pole.real:.6g}). Shorten the window, use fewer terms, or rescale."
        )

    @cached_property
    def P(self) -> Array:
        """The controllability Gramian."""
        return self._finite(self.equation.X)

    @cached_property
    def Q(self) -> Array:
        """The observability Gramian."""
        return self._finite(self.equation.Y)

    @cached_property
    def squared_norm(self) -> float:
        """The squared H2 norm trace(C P C'), or its rounding level if the trace is not positive."""
        trace = float(self._finite(np.vdot(self.form.C @ self.P, self.form.C)))
        return trace if trace > 0 else self.noise / 4

    @property
    def norm(self) -> float:
        """The H2 norm, without D."""
        return math.sqrt(self.squared_norm)

    @cached_property
    def noise(self) -> float:
        """The expected rounding error of evaluating trace(C P C') from P."""
        return trace_rounding(self.form.C, self.P)

    @cached_property
    def rounding(self) -> Rounding:
        """The errors of the squared norm beyond `noise`, which arise in solving for P."""
        return rounding_of(self.equation, self.noise)

    @property
    def is_lost(self) -> bool:
        """Whether rounding errors may have spoilt the H2 norm, and so every result that uses C."""
        return not self.rounding.worst < LOST * self.squared_norm

    @cached_property
    def hsv_floor(self) -> float:
        """The level at or below which Hankel singular values and their vectors are unreliable."""
        hsv, V, W = self.balancing
        if self.is_lost or not V.size:
            return float(hsv[0])
        errors = sum((abs(M) * (abs(G) @ abs(M))).sum(0) for M, G in ((W, self.P), (V, self.Q)))
        is_noise = np.append(hsv[: V.shape[1]] < _MIN_HSV_TO_NOISE * EPS * errors, True)
        return float(np.append(hsv, 0)[np.argmax(is_noise)])

    def distrust_hankel_values(self, worse: Gramians) -> None:
        """Raise `hsv_floor` to the largest Hankel singular value that `worse` does not confirm.

        `worse` is a projection of the same plant on a smaller basis.
        """
        new, old = self.balancing.hsv, worse.balancing.hsv
        new, old = new[: len(old)], old[: len(new)]
        unconfirmed = new[abs(new - old) > _HSV_AGREEMENT_TOL * new]
        self.hsv_floor = float(unconfirmed.max(initial=self.hsv_floor))

    @cached_property
    def balancing(self) -> Balancing:
        """The Hankel singular values and the balancing transformation."""
        if len(self.form.A) >= THREADED_ORDER / 2:
            return balance(*side_by_side(lambda: self.P, lambda: self.Q))
        return balance(self.P, self.Q)

    @cached_property
    def tail_errors(self) -> Array:
        """Estimated H2 errors of balanced truncation to the orders r = 1, 2, ...

        The estimate is sqrt(Σ_{i>r} σ_i ‖C v_i‖²), for the Hankel singular values σ_i and the
        columns v_i of the balancing transformation V.
        """
        hsv, V, _ = self.balancing
        shares = hsv[: V.shape[1]] * ((self.form.C @ V) ** 2).sum(0)
        return np.sqrt(np.append(np.cumsum(shares[::-1])[-2::-1], 0))

    @property
    def relative_gap(self) -> float:
        """The estimated H2 error of the compression, `gap`, relative to the H2 norm."""
        return self.gap / self.norm if self.norm else math.inf if self.gap else 0.0

    @property
    def resolution(self) -> float:
        """The smallest relative H2 error that can be distinguished from rounding errors."""
        return 3 * math.sqrt(self.noise) / self.norm if self.norm else 1.0

    def resolves(self, relative_error: float) -> bool:
        """Whether `relative_gap` is at most `relative_error`, or too small to be measured."""
        return self.relative_gap <= max(relative_error, self.resolution)
