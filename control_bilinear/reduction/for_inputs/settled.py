"""The steady errors of a plant's models, from the steady states of the plant itself."""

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

#: Up to this many states, a dense solve at every point of the search is the faster way.
_DENSE = 150
#: A projection's pole that does this little within the horizon may stand for a conserved mode.
_IDLE = 1e-3
#: The corners at which a large plant is solved first; the most rounds, and the most solves in each.
_CORNERS, _ROUNDS, _SOLVES = 4, 8, 12
#: The rounds end when the interpolation has foreseen every largest error to this share.
_AGREED = 0.02
#: Directions of the steady states below this share of the largest are rounding.
_FAINT = 1e-6
#: A singular plant takes implicit steps of so many typical time constants. Each loses EPS times
#: that of a conserved amount. It is at rest once a step moves it by less than `_FAINT`.
_LONG_STEP, _MOST_STEPS = 1e8, 40


class SteadyErrors:
    """A large plant is solved at a few points, and interpolated between them for the search.

    Its projection only tells where it settles, as one for a short window lacks slow modes.
    """

    def __init__(self, reference: Reference, report: Callable[[], None]) -> None:
        self._sys, self._scenario, self._report = reference.sys, reference.scenario, report
        self._is_projected, self._poles = reference.is_projected, reference.poles
        self._small, sys = reference.model.balanced(), reference.sys
        if sys.nstates <= _DENSE:  # in its own states, which keep the exact zeros of a stiff plant
            self._is_projected = False
            self._small = whole_model(sys, self._scenario.derived, self._scenario.starts).balanced()
        self._outputs: dict[bytes, Array | None] = {}
        self._settles: dict[bytes, bool] = {}
        #: How far the plant moves from its starts to the steady states found, as rows.
        self._moves = [np.zeros((0, sys.nstates))]

    def of(self, model: Model) -> Array | None:
        """The largest error of each output; None if the plant never settles."""
        region, model = self._scenario.search_region, model.balanced()
        # An integrator rests where its drive happens to vanish, but that is no steady state.
        if self._exact(region.inputs(scattered(len(region.rates), 1))) is None:
            return None
        exact = SteadySearch(self._exact, self._does_settle, model, region)
        if self._sys.nstates <= _DENSE:
            errors = exact.worst()[0]
        else:
            points = corners(region.bilinear, _CORNERS)
            errors = exact.at(np.vstack([points, region.at_landmarks(points[:1])])).max(0)
            for _ in range(_ROUNDS * (len(self._moves) > 1)):
                search = SteadySearch(self._interpolation(), self._does_settle, model, region)
                foreseen, points = search.worst()
                if not (is_open := foreseen > (1 + _AGREED) * errors).any():
                    break
                points = distinct(points[is_open])
                errors = np.maximum(errors, exact.at(points[:: -(-len(points) // _SOLVES)]).max(0))
        return None if np.isneginf(errors).any() else errors

    def _does_settle(self, v: Array) -> bool:
        if (key := v.tobytes()) not in self._settles:
            self._report()
            idle = self._is_projected * _IDLE / self._scenario.horizon
            self._settles[key] = settles(self._small, v, idle) or (
                self._is_projected and self._poles.under(v) < 0
            )
        return self._settles[key]

    def _exact(self, v: Array) -> Array | None:
        if (key := v.tobytes()) not in self._outputs:
            self._report()
            is_small = self._sys.nstates <= _DENSE
            self._outputs[key] = steady_outputs(self._small, v) if is_small else self._solve(v)
        return self._outputs[key]

    def _solve(self, v: Array) -> Array | None:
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
        """The least residual among the states x0 + V z, which keep what the plant conserves."""
        sys, starts, dynamics = self._sys, self._scenario.starts, Dynamics.of(self._sys)
        V = la.orth(np.vstack(self._moves).T, _FAINT)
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
    shift = np.median(rates[rates > 0] if rates.any() else 1) / _LONG_STEP
    factor = Factor(linear.pencil(float(shift)), check=False)
    X, pushes = np.repeat(starts, len(loads), axis=0).T, np.tile(loads, (len(starts), 1)).T
    for _ in range(_MOST_STEPS):
        X = X + (step := factor.solve(linear.A @ X + pushes))
        if (abs(step).max(0) <= _FAINT * abs(X).max(0)).all():
            return np.asarray(X.T.reshape(len(starts), len(loads), -1))
    return None
