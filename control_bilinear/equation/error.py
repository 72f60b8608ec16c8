"""The H2 error of a reduced model, its gradient and its optimality residuals."""

import math

import numpy as np

from .._linalg.matrices import EPS, Array
from .._runtime.lazy import cached_property
from ..errors import breakdowns
from ..intervals import is_finite_window
from .balancing import Balancing, balance_all
from .gramians import Gramians
from .realization import Realization
from .rounding import dual_gap
from .schur import SchurForm
from .series import Equation, Gradient

#: A J below -_NEGATIVE ‖S‖² is too negative for rounding, and indicates a failed solve.
_NEGATIVE = 1e-9
#: J has one correct digit if it is this many times its expected rounding error.
RESOLVED = 10
#: A negative J may also be this many times `noise`, which omits the errors of the solves.
_NOISE_MARGIN = 100
#: A model whose norm has up to this many times the plant's rounding is as well conditioned as a
#: good model can be expected to be. All such models share the plant's floor.
_ORDINARY = 10


def guarded(J: float, plant: Gramians, own_rounding: float) -> float:
    """J, or an upper estimate of it if cancellation within the model may have produced it."""
    if own_rounding <= _ORDINARY * plant.noise:
        return J
    return max(J, RESOLVED * max(own_rounding, -J))


class H2Error:
    """J = <S, S> - 2 <S, R> + <R, R> for a plant S and a model R. Everything is computed once.

    Results use the model's coordinates before its Schur form, and the plant's Schur coordinates.
    """

    def __init__(self, plant: Gramians, form: SchurForm) -> None:
        self.plant, self.form = plant, form
        self.own = Gramians(form, plant.spec)

    @cached_property
    def cross(self) -> Equation:
        """The equation of the cross Gramians."""
        return self.plant.against(self.form)

    @property
    def abscissa(self) -> float:
        """The largest real part of the model's poles."""
        return self.form.A.rightmost.real

    @property
    def difference(self) -> float:
        """J, which rounding may make negative, for a model that is known to have a norm."""
        return self.plant.squared_norm - 2 * self.cross.inner_product + self.own.squared_norm

    @cached_property
    def squared(self) -> float:
        """J for comparing any models: infinite without a norm, and never small by cancellation."""
        if self.abscissa >= 0 and not is_finite_window(self.plant.spec.interval):
            return math.inf
        try:
            if not self.own.equation.converges():
                return math.inf
            J, rounding = self.difference, self.own.noise
            if rounding > _ORDINARY * self.plant.noise:  # only then are two more solves worth it
                rounding += self.own.rounding.likely
        except breakdowns():
            return math.inf
        if J >= 0 or _NEGATIVE * self.plant.squared_norm + _NOISE_MARGIN * self.noise > -J:
            return guarded(J, self.plant, rounding)
        return math.inf

    @property
    def noise(self) -> float:
        """The rounding error to expect in J."""
        return self.plant.noise + self.own.noise

    @property
    def doubt(self) -> float:
        """`noise` plus the errors that the dual equations reveal, at the cost of two solves."""
        return self.noise + self.plant.rounding.likely + self.own.rounding.likely

    @property
    def is_lost(self) -> bool:
        """Whether J is finite but lost to cancellation, so that it may be far smaller."""
        if math.isinf(self.squared):
            return False
        doubt = self.doubt + dual_gap(self.plant.equation)
        return self.plant.is_lost or self.difference < RESOLVED * doubt

    @property
    def error(self) -> float:
        """The H2 error, including that of the compression, and at least the rounding level."""
        return self.error_from(self.squared)

    def error_from(self, squared: float) -> float:
        """Like `error`, for another J."""
        own = self.own.noise if math.isfinite(self.squared) else 0
        return math.sqrt(max(squared, self.plant.noise / 4, own / 4) + self.plant.gap**2)

    @cached_property
    def gradient_parts(self) -> tuple[Gradient, Gradient]:
        """The gradients of <R, R> and <S, R> in their second argument."""
        own, cross = self.own.equation.gradient(), self.cross.gradient()
        V, W = self.form.V, self.form.W
        return transformed(own, W.T, V.T), transformed(cross, W.T, V.T)

    @property
    def gradient(self) -> Gradient:
        """The gradient of J."""
        return Gradient(*(2 * (a - b) for a, b in zip(*self.gradient_parts, strict=True)))


class Candidate(H2Error):
    """A reduced model with its error: an iterate or a result of a reduction method."""

    def __init__(self, plant: Gramians, model: Realization) -> None:
        super().__init__(plant, SchurForm.of(model))
        self.model, self.order = model, model.order

    @cached_property
    def balancing(self) -> Balancing:
        """The square transformation to the model's balanced coordinates."""
        hsv, V, W = balance_all(self.own.P, self.own.Q)
        return Balancing(hsv, self.form.V @ V, self.form.W @ W)

    def balanced(self) -> Realization:
        """The model in its balanced coordinates."""
        return self.model.projected(self.balancing.V, self.balancing.W)

    def bases(self) -> tuple[Array, Array]:
        """X P⁻¹ and Y Q⁻¹, from the cross Gramians and the model's own."""
        hsv, V, W = self.balancing
        X, Y = self.cross.X @ self.form.V.T, self.cross.Y @ self.form.W.T
        return (X @ W / hsv) @ W.T, (Y @ V / hsv) @ V.T

    def residuals(self) -> Array:
        """The relative residuals of the four optimality conditions, in balanced coordinates."""
        _, V, W = self.balancing
        own, cross = (transformed(part, V, W) for part in self.gradient_parts)
        misses = np.array([np.linalg.norm(a - b) for a, b in zip(own, cross, strict=True)])
        sizes = np.array([np.linalg.norm(b) for b in cross])
        return np.where(misses == 0, 0, misses / np.maximum(sizes, EPS * misses))


def transformed(gradient: Gradient, V: Array, W: Array) -> Gradient:
    """The gradient for the model (W' A V, W' N V, W' B, C V), where V and W' are inverses."""
    A, N, B, C = gradient
    return Gradient(V.T @ A @ W, V.T @ N @ W, V.T @ B, C @ W)
