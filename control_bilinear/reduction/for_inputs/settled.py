"""The largest steady-state errors of reduced models, over the constant inputs in a range."""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg as la

from ..._linalg.factor import Factor
from ..._linalg.matrices import TINY, Array, r_factor
from ...stability.points import corners, distinct, scattered
from ...stepping.model import Model
from ...system.dynamics import Dynamics
from ...worst_input.steady import SteadySearch, settles, steady_outputs
from .reference import Reference
from .translate import whole_model

#: Largest plant for which a dense solve at every point of the search is faster than interpolation.
_MAX_DENSE_STATES = 150
#: A pole λ of a projected plant counts as 0 if |λ| * horizon is at most 1e-3, since it may
#: approximate the zero pole of a conserved quantity.
_ZERO_POLE_TOL = 1e-3
#: Number of corners of the input range at which a large plant's steady state is solved for first.
_INITIAL_CORNERS = 4
#: Largest number of rounds that search the interpolant and then solve the plant at its worst
#: inputs.
_MAX_ROUNDS = 8
#: Largest number of inputs at which the large plant is solved in one round.
_MAX_SOLVES_PER_ROUND = 12
#: The rounds end when no error that the interpolant predicts is over 2% above the largest error
#: measured on the plant.
_INTERPOLATION_RTOL = 0.02
#: Relative size below which a singular value of the steady states, or a step towards a steady
#: state, is negligible.
_STATE_RTOL = 1e-6
#: Length of the implicit Euler steps that take a plant with a singular A to rest, in median time
#: constants. Each step changes a conserved quantity by about 1e8 * EPS through rounding.
_TIME_CONSTANTS_PER_STEP = 1e8
#: Number of implicit Euler steps after which a plant with a singular A counts as never settling.
_MAX_EULER_STEPS = 40


class SteadyErrors:
    """Searches the input range for the largest steady-state errors of models of one plant.

    A large plant is solved at a few inputs, and the search runs on an interpolant of those
    solutions. The reference is used only to decide where the plant settles, because a projection
    for a short time window lacks the slow modes.
    """

    def __init__(self, reference: Reference, report: Callable[[], None]) -> None:
        self._sys, self._scenario, self._report = reference.sys, reference.scenario, report
        self._is_projected, self._poles = reference.is_projected, reference.poles
        self._small, sys = reference.model.balanced(), reference.sys
        # Use the plant's own states, which preserve the exact zeros in a stiff plant's matrices.
        if sys.nstates <= _MAX_DENSE_STATES:
            self._is_projected = False
            self._small = whole_model(sys, self._scenario.derived, self._scenario.starts).balanced()
        self._outputs: dict[bytes, Array | None] = {}
        self._settles: dict[bytes, bool] = {}
        #: The normalized differences (steady state - initial state) of all solves, as blocks of
        #: rows.
        self._moves = [np.zeros((0, sys.nstates))]

    def of(self, model: Model) -> Array | None:
        """The largest steady-state error of each output; None if the plant never settles."""
        region, model = self._scenario.search_region, model.balanced()
        # Test at a random input: an integrator is at rest where its input happens to be 0, but it
        # has no steady state in general.
        if self._exact(region.inputs(scattered(len(region.rates), 1))) is None:
            return None
        exact = SteadySearch(self._exact, self._does_settle, model, region)
        if self._sys.nstates <= _MAX_DENSE_STATES:
            errors = exact.worst()[0]
        else:
            points = corners(region.bilinear, _INITIAL_CORNERS)
            errors = exact.at(np.vstack([points, region.at_landmarks(points[:1])])).max(0)
            for _ in range(_MAX_ROUNDS * (len(self._moves) > 1)):
                search = SteadySearch(self._interpolation(), self._does_settle, model, region)
                foreseen, points = search.worst()
                if not (is_open := foreseen > (1 + _INTERPOLATION_RTOL) * errors).any():
                    break
                points = distinct(points[is_open])
                stride = math.ceil(len(points) / _MAX_SOLVES_PER_ROUND)
                errors = np.maximum(errors, exact.at(points[::stride]).max(0))
        return None if np.isneginf(errors).any() else errors

    def _does_settle(self, v: Array) -> bool:
        if (key := v.tobytes()) not in self._settles:
            self._report()
            idle = self._is_projected * _ZERO_POLE_TOL / self._scenario.horizon
            self._settles[key] = settles(self._small, v, idle) or (
                self._is_projected and self._poles.under(v) < 0
            )
        return self._settles[key]

    def _exact(self, v: Array) -> Array | None:
        if (key := v.tobytes()) not in self._outputs:
            self._report()
            is_small = self._sys.nstates <= _MAX_DENSE_STATES
            self._outputs[key] = steady_outputs(self._small, v) if is_small else self._solve(v)
        return self._outputs[key]

    def _solve(self, v: Array) -> Array | None:
        """The steady outputs (starts, rows of v, p) of a large plant, or None if it has none."""
        sys, starts, u = self._sys, self._scenario.starts, self._scenario.derived.unscaled(v)
        A, loads = sys._matrices.state_matrix(u[0]), u @ sys.B.T + sys.drift
        try:
            X = -Factor(A).solve(loads.T).T[None]
        except np.linalg.LinAlgError:
            if (ends := _relaxed(Dynamics.of(sys)._replace(A=A), loads, starts)) is None:
                return None
            X = ends
        sizes = np.linalg.norm(X, axis=2) + np.linalg.norm(starts, axis=1)[:, None] + TINY
        self._moves.append(((X - starts[:, None]) / sizes[..., None]).reshape(-1, sys.nstates))
        Y = X @ sys.C.T + u @ sys.D.T + sys.offset
        return np.broadcast_to(Y, (len(starts), *Y.shape[1:]))

    def _interpolation(self) -> Callable[[Array], Array | None]:
        """A cheap approximation of the plant's steady outputs, as a function of the inputs v.

        It minimizes the residual of the steady-state equation over the states x0 + V z, where V
        spans the known differences between steady and initial states. All those states have the
        same conserved quantities as x0.
        """
        sys, starts, dynamics = self._sys, self._scenario.starts, Dynamics.of(self._sys)
        V = la.orth(np.vstack(self._moves).T, _STATE_RTOL)
        Z, middle = np.hstack([V, starts.T]), self._scenario.derived.middle
        terms = np.hstack([*(M @ Z for M in (sys.A, *dynamics.N)), sys.B, sys.drift[:, None]])
        sizes = abs(dynamics.state_matrix(middle)) @ np.ones(sys.nstates)
        R = r_factor(terms / np.where(sizes > 0, sizes, 1)[:, None])
        F, G = np.hsplit(R, [-sys.ninputs - 1])
        F, CZ, r = F.reshape(len(R), -1, Z.shape[1]), sys.C @ Z, V.shape[1]

        def outputs(v: Array) -> Array | None:
            if v.tobytes() in self._outputs:
                return self._outputs[v.tobytes()]
            self._report()
            u = self._scenario.derived.unscaled(v)
            A = np.append(1, u[0, list(dynamics.inputs)]) @ F
            loads = A[:, r:].T[:, None] + u @ G[:, :-1].T + G[:, -1]
            z = la.lstsq(A[:, :r], -loads.reshape(-1, len(R)).T, lapack_driver="gelsy")[0]
            Y = (CZ[:, :r] @ z).T.reshape(len(starts), len(v), -1) + CZ[:, r:].T[:, None]
            return np.asarray(Y + u @ sys.D.T + sys.offset)

        return outputs


def _relaxed(linear: Dynamics, loads: Array, starts: Array) -> Array | None:
    """The states (starts, loads, n) at which E x' = A x + load comes to rest, if it does."""
    ones = np.ones(starts.shape[1])
    rates = abs(linear.A) @ ones / (ones if linear.E is None else abs(linear.E) @ ones)
    shift = np.median(rates[rates > 0] if rates.any() else 1) / _TIME_CONSTANTS_PER_STEP
    factor = Factor(linear.pencil(float(shift)), check=False)
    X, pushes = np.repeat(starts, len(loads), axis=0).T, np.tile(loads, (len(starts), 1)).T
    for _ in range(_MAX_EULER_STEPS):
        X = X + (step := factor.solve(linear.A @ X + pushes))
        if (abs(step).max(0) <= _STATE_RTOL * abs(X).max(0)).all():
            return np.asarray(X.T.reshape(len(starts), len(loads), -1))
    return None
