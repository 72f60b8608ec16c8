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

#: Rounding can make the squared error J negative. Relative to the squared norm of the plant, J may
#: be negative by this tolerance; a lower J indicates a failed solve.
_NEGATIVE_TOL = 1e-9
#: Ratio of the squared error J to its expected rounding error from which J has one correct digit.
RESOLVED = 10
#: Multiple of `H2Error.noise` that is added to the tolerance for a negative J. It is large because
#: `noise` omits the errors of the Sylvester solves.
_NEGATIVE_NOISE_FACTOR = 100
#: A reduced model counts as well conditioned if the rounding error of its squared norm is at most
#: this multiple of the plant's, as can be expected of a good model. The squared errors of such
#: models are not raised by `guarded`: they all share the plant's rounding floor.
_MAX_ORDINARY_NOISE_RATIO = 10


def guarded(J: float, plant: Gramians, own_rounding: float) -> float:
    """The squared error J, raised to an upper estimate if the reduced model is ill conditioned.

    `own_rounding` is the rounding error of the reduced model's squared norm. If it is large, J may
    be small only through cancellation, and the model must not win a comparison for that reason.
    """
    if own_rounding <= _MAX_ORDINARY_NOISE_RATIO * plant.noise:
        return J
    return max(J, RESOLVED * max(own_rounding, -J))


class H2Error:
    """The squared H2 error J = <S, S> - 2 <S, R> + <R, R> of a reduced model R for a plant S.

    Each equation is solved once, on first use. Gradients and bases refer to the coordinates that R
    had before its Schur decomposition, and to the Schur coordinates of S.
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
        """J as computed, which rounding may make negative. The model's H2 norm must exist."""
        return self.plant.squared_norm - 2 * self.cross.inner_product + self.own.squared_norm

    @cached_property
    def squared(self) -> float:
        """J in a form that is safe for ranking arbitrary models.

        It is infinite if the model has no H2 norm or a solve fails. For an ill-conditioned model,
        it is raised above the rounding error; see `guarded`.
        """
        if self.abscissa >= 0 and not is_finite_window(self.plant.spec.interval):
            return math.inf
        try:
            if not self.own.equation.converges():
                return math.inf
            J, rounding = self.difference, self.own.noise
            # The full rounding estimate costs two more solves, so it is computed only for an
            # ill-conditioned model.
            if rounding > _MAX_ORDINARY_NOISE_RATIO * self.plant.noise:
                rounding += self.own.rounding.likely
        except breakdowns():
            return math.inf
        tol = _NEGATIVE_TOL * self.plant.squared_norm + _NEGATIVE_NOISE_FACTOR * self.noise
        return guarded(J, self.plant, rounding) if J >= 0 or tol > -J else math.inf

    @property
    def noise(self) -> float:
        """The expected rounding error in J from evaluating the two squared norms trace(C P C')."""
        return self.plant.noise + self.own.noise

    @property
    def doubt(self) -> float:
        """The likely error in J: `noise` plus the errors of the solves. Costs two more solves."""
        return self.noise + self.plant.rounding.likely + self.own.rounding.likely

    @property
    def is_lost(self) -> bool:
        """Whether J is finite but dominated by rounding, so that the true J may be far smaller."""
        if math.isinf(self.squared):
            return False
        doubt = self.doubt + dual_gap(self.plant.equation)
        return self.plant.is_lost or self.difference < RESOLVED * doubt

    @property
    def error(self) -> float:
        """The H2 error sqrt(J + gap²), with J raised to its rounding level; see `Gramians.gap`."""
        return self.error_from(self.squared)

    def error_from(self, squared: float) -> float:
        """Like `error`, with `squared` in place of the J of this model."""
        own = self.own.noise if math.isfinite(self.squared) else 0
        return math.sqrt(max(squared, self.plant.noise / 4, own / 4) + self.plant.gap**2)

    @cached_property
    def gradient_parts(self) -> tuple[Gradient, Gradient]:
        """The gradients of <R, R> and <S, R>, each with respect to its second argument only."""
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
        """The projection bases X P⁻¹ and Y Q⁻¹.

        X and Y are the cross Gramians with the plant, and P and Q are the model's own Gramians.
        """
        hsv, V, W = self.balancing
        X, Y = self.cross.X @ self.form.V.T, self.cross.Y @ self.form.W.T
        return (X @ W / hsv) @ W.T, (Y @ V / hsv) @ V.T

    def residuals(self) -> Array:
        """The relative residuals of the four first-order optimality conditions (A, N, B and C).

        They are measured in the model's balanced coordinates.
        """
        _, V, W = self.balancing
        own, cross = (transformed(part, V, W) for part in self.gradient_parts)
        misses = np.array([np.linalg.norm(a - b) for a, b in zip(own, cross, strict=True)])
        sizes = np.array([np.linalg.norm(b) for b in cross])
        return np.where(misses == 0, 0, misses / np.maximum(sizes, EPS * misses))


def transformed(gradient: Gradient, V: Array, W: Array) -> Gradient:
    """The gradient for the model (W' A V, W' N V, W' B, C V), where V and W' are inverses."""
    A, N, B, C = gradient
    return Gradient(V.T @ A @ W, V.T @ N @ W, V.T @ B, C @ W)
