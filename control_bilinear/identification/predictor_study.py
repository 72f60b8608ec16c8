"""Prediction-error fits, for a log from feedback or from an integrating or unstable plant.

Besides the plant's states, a predictor has a few states for slow disturbances ("loads"), so that
the plant's states need not explain coloured noise. No input drives the load states, and they are
dropped from the final model.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from .._linalg.matrices import TINY, Array
from .._runtime.progress import Progress
from ..errors import ConvergenceError, UnstableSystemError, unless_it_breaks_down
from ..fitting.fit import FitResult
from ..fitting.penalty import repaired
from ..fitting.prediction import Prediction, PredictionObjective, Predictor
from ..fitting.records import padded_runs, scoring
from ..optimize.descent import Descent
from ..stability.poles import PoleLimits
from ..stability.switching import judge_switching
from ..stepping.model import Model
from ..stepping.region import Region
from .pieces import CHOOSE, TEST, Pieces, Tested
from .regression import Signals

#: Maximum number of disturbance states. Up to this limit, there is one for each output.
_MAX_LOAD_STATES = 3
#: Initial time constant of the slowest disturbance state, in samples.
_LOAD_TIME_CONSTANT = 20
#: Iterations of the trial descent from each of several initial guesses.
_TRIAL_ITERATIONS = 16
#: Iteration budget of a full descent, such as the one from the best initial guess.
_MAX_ITERATIONS = 120
#: Models are compared by log J plus a penalty for each coefficient. The penalty is log(N) / N for N
#: measured values, as in the Bayesian information criterion, but at least this minimum.
_MIN_COEFFICIENT_PENALTY = 0.004
#: An exact integrator is tried in place of a pole with |pole| * horizon below this threshold. The
#: disturbance states start with poles at least that fast.
_NEAR_ZERO_POLE = 20
#: Minimum decay rate of a disturbance state, in units of 1 / horizon.
_MIN_LOAD_DECAY = 5
#: Growth rate, in units of 1 / horizon, from which a plant counts as unstable.
_UNSTABLE_GROWTH = 5
#: Factor by which an exact integrator may raise the prediction error and still be chosen, provided
#: that it does not raise the simulation error in the validation samples.
_MAX_INTEGRATOR_COST = 1.05
#: The plant is declared unstable if stabilizing the model raises the prediction error by this
#: factor.
_MAX_STABILITY_COST = 1.5


class _Fit(NamedTuple):
    """A fitted predictor, and its cost J after each iteration.

    The first `order` states belong to the plant, and the others model disturbances.
    """

    predictor: Predictor
    order: int
    history: list[float]
    #: Whether the first state is an exact integrator, so that the first column of each F_k is zero.
    integrates: bool = False

    @property
    def decaying(self) -> Array:
        """The blocks of F for the plant's states, without the integrator if there is one."""
        own = slice(int(self.integrates), self.order)
        return self.predictor.F[:, own, own]

    @property
    def region(self) -> Region:
        """The range of the bilinear inputs, which may all jump."""
        return Region.of_steps(len(self.predictor.F) - 1)


class PredictorStudy:
    """Fits predictors of any order to one log by the prediction error, and caches the results."""

    #: Number of orders beyond the best one that the search for an order tries before it stops.
    patience = 2

    def __init__(
        self, pieces: Pieces, signals: Signals, keep_stable: bool, feedthrough: bool, bar: Progress
    ) -> None:
        self.pieces, self._signals, self._bar = pieces, signals, bar
        self._stable, self._feedthrough, self._inputs = keep_stable, feedthrough, pieces.inputs
        records = []
        for run in pieces.records:
            y = run.outputs - signals.centre
            y = np.where(np.isnan(y) @ (signals.mix != 0), np.nan, np.nan_to_num(y) @ signals.mix)
            records.append(run._replace(outputs=y))
        self._all = {q: padded_runs(records, q, pieces.hold) for q in (0, self._inputs)}
        self._training = {q: scoring(runs, pieces.roles != TEST) for q, runs in self._all.items()}
        self._heard, self._values = self._all[0].weights, float(self._training[0].weights.sum())
        self._fits: dict[tuple[int, str], _Fit] = {}

    def score(self, order: int) -> float:
        """The prediction error at this order, with a penalty for the number of coefficients."""
        return self._priced(self._best(order))

    def expected(self, order: int) -> float:
        """The simulation error in the validation samples, an estimate of the reported error."""
        return self._errors(self._best(order), CHOOSE)[0]

    def settles(self, order: int) -> bool:
        """Whether the linear fit of this order has neither an integrator nor clear growth."""
        fit = self._linear(order)
        return not fit.integrates and self._growth(fit) * self.pieces.horizon < _UNSTABLE_GROWTH

    def tested(self, order: int) -> Tested:
        """Measure the fit of this order on the test samples, and refit it to all samples."""
        chosen, linear = self._best(order), self._linear(order)
        final = self._descend(chosen, _MAX_ITERATIONS, on_all=True)
        if self._stable and not self._is_stable(final):
            chosen = linear
            final = self._stabilized(self._descend(linear, _MAX_ITERATIONS, on_all=True))
        (error, peaks), own, signals = self._errors(chosen, TEST), final.predictor, self._signals
        F, units = own.F[:, :order, :order], np.linalg.pinv(signals.mix).T
        H = units @ own.H
        H[:, -1] += signals.centre
        F = np.pad(F, ((0, 1 + self._inputs - len(F)), (0, 0), (0, 0)))
        model = Model(F, own.G[:order], units @ own.C[:, :order], H, own.starts[:, :order])
        model = _standardized(model, self._states(final))
        history = np.sqrt(chosen.history)
        result = FitResult(model, error, True, "", len(history) - 1, history, False)
        verdict = None if final.integrates else judge_switching(final.decaying, final.region)
        switching = None if verdict is None else verdict.stable
        linear_error = self._errors(linear, TEST)[0]
        figures = switching, 1, self._spread(final), self._is_stable(final)
        return Tested(result, error, peaks, linear_error, *figures)

    def _best(self, order: int) -> _Fit:
        linear = self._linear(order)
        if (order, "bilinear") not in self._fits:
            F = np.pad(linear.predictor.F, ((0, self._inputs), (0, 0), (0, 0)))
            guess = linear._replace(predictor=linear.predictor._replace(F=F))
            self._fits[order, "bilinear"] = self._best_of([guess])
        return min(linear, self._fits[order, "bilinear"], key=self._priced)

    def _linear(self, order: int) -> _Fit:
        """The linear fit, with its slowest pole made an exact integrator if that fits as well."""
        if (order, "linear") not in self._fits:
            fit = self._free(order)
            slowest = abs(np.linalg.eigvals(fit.decaying[0])).min()
            if slowest * self.pieces.horizon < _NEAR_ZERO_POLE:
                with unless_it_breaks_down():
                    guess = _with_integrator(fit)
                    other = self._best_of([guess, self._with_new_gain(guess)])
                    errors = [self._errors(each, CHOOSE)[0] for each in (other, fit)]
                    cost = _MAX_INTEGRATOR_COST if errors[0] <= errors[1] else 1
                    fit = other if self._priced(other) <= cost * self._priced(fit) else fit
            self._fits[order, "linear"] = fit
        return self._fits[order, "linear"]

    def _free(self, order: int) -> _Fit:
        """The linear fit without an imposed integrator.

        Its initial guesses are a subspace estimate, and the fit of the order below plus one state.
        """
        if (order, "free") not in self._fits:
            guesses = []
            with unless_it_breaks_down():
                guesses.append(self._guess(order))
            if order > 1:
                smaller = self._free(order - 1)
                guesses += [_with_lag(smaller, rate / self._signals.step) for rate in (0.05, 0.7)]
            self._fits[order, "free"] = self._best_of(guesses)
        return self._fits[order, "free"]

    def _guess(self, order: int) -> _Fit:
        """An initial predictor: a subspace estimate, with disturbance states and a gain K."""
        model = self._signals.state_space(order, 0, self.pieces.is_test, self._feedthrough)
        (p, r), step = model.C.shape, self._signals.step
        loads = min(p, _MAX_LOAD_STATES)
        rate = max(1 / (_LOAD_TIME_CONSTANT * step), _NEAR_ZERO_POLE / self.pieces.horizon)
        F = la.block_diag(model.F[0], -rate * np.diag(2.0 ** np.arange(loads)))
        C = np.hstack([model.C, np.eye(p, loads)])
        firsts = self._signals.y[self._signals.age == 0] - model.H[:, -1]
        starts = np.pad(np.linalg.lstsq(model.C, firsts.T)[0].T, ((0, 0), (0, loads)))
        G = np.pad(model.G, ((0, loads), (0, 0)))
        return self._with_new_gain(_Fit(Predictor(F[None], G, C, model.H, starts, C.T), r, []))

    def _with_new_gain(self, fit: _Fit) -> _Fit:
        """The fit with K replaced by a steady-state Kalman gain, which stabilizes the predictor."""
        own, (p, n) = fit.predictor, fit.predictor.C.shape
        noise = np.diag(np.where(np.arange(n) < fit.order, 1, 0.1)) / np.square(own.C).sum()
        flow = la.expm(self._signals.step * own.F[0])
        P = la.solve_discrete_are(flow.T, own.C.T, noise, np.eye(p))
        K = np.linalg.solve(own.C @ P @ own.C.T + np.eye(p), own.C @ P).T
        return fit._replace(predictor=own._replace(K=K))

    def _best_of(self, guesses: list[_Fit]) -> _Fit:
        fits = []
        for guess in guesses:
            with unless_it_breaks_down():
                fits.append(self._descend(guess, _TRIAL_ITERATIONS if guesses[1:] else 1))
        if not fits:
            raise ConvergenceError("no predictor of this order has a finite error; try another")
        return self._descend(min(fits, key=lambda fit: fit.history[-1]), _MAX_ITERATIONS)

    def _objective(self, fit: _Fit, on_all: bool, moves_poles: bool = True) -> PredictionObjective:
        own, r = fit.predictor, fit.order
        free = own.like(np.ones(len(own.vector)))
        free.F[:, r:], free.F[1:, :, r:], free.G[r:] = 0, 0, 0
        free.F[0, r:, r:] = np.eye(own.order - r)
        free.F[:, :, 0] *= not fit.integrates
        free.F[:, :r, :r] *= moves_poles
        free.H[:, :-1] = self._feedthrough
        runs = (self._all if on_all else self._training)[len(own.F) - 1]
        ceiling, loads = own.like(np.full(len(own.vector), np.inf)), np.arange(r, own.order)
        ceiling.F[0, loads, loads] = -_MIN_LOAD_DECAY / self.pieces.horizon
        return PredictionObjective(runs, self._heard, free, ceiling, self._bar)

    def _descend(
        self, fit: _Fit, iterations: int, on_all: bool = False, moves_poles: bool = True
    ) -> _Fit:
        objective = self._objective(fit, on_all, moves_poles)
        prediction = Prediction(objective.runs, fit.predictor, self._heard)
        prediction.require_stable()
        descent = Descent(fit.predictor, prediction.squared)
        with unless_it_breaks_down():
            descent.run(objective, iterations)
        return fit._replace(predictor=descent.model, history=fit.history[:-1] + descent.history)

    def _priced(self, fit: _Fit) -> float:
        r, (p, _), m = fit.order, fit.predictor.C.shape, self._inputs
        count = r * (m + 2 * p + 1 + (len(fit.predictor.F) - 1) * r) - fit.integrates
        price = max(math.log(self._values) / self._values, _MIN_COEFFICIENT_PENALTY)
        return math.sqrt(fit.history[-1] * math.exp(count * price))

    def _growth(self, fit: _Fit) -> float:
        """The largest real part of the fitted plant's poles, with all inputs at mid-range."""
        return float(np.linalg.eigvals(fit.predictor.F[0, : fit.order, : fit.order]).real.max())

    def _is_stable(self, fit: _Fit) -> bool:
        """Whether no constant or switching input is found to destabilize the fit.

        An exact integrator is allowed, and is left out of the test.
        """
        F, region = fit.decaying, fit.region
        if not F.size:
            return True
        limits = PoleLimits(region, self.pieces.horizon)
        return limits.unstable_point(F) is None and judge_switching(F, region).stable is not False

    def _stabilized(self, fit: _Fit) -> _Fit:
        """A linear fit with its unstable poles moved left, and its other coefficients refitted.

        It raises UnstableSystemError if the stable model predicts the data much worse.
        """
        if self._is_stable(fit):
            return fit
        own, part = fit.predictor, slice(int(fit.integrates), fit.order)
        F, limits = own.F.copy(), PoleLimits(fit.region, self.pieces.horizon)
        bare = Model(fit.decaying, own.G[part], own.C[:, part], own.H, own.starts[:, part])
        F[:, part, part] = repaired(limits, bare).F
        with unless_it_breaks_down():
            moved = self._with_new_gain(fit._replace(predictor=own._replace(F=F)))
            stable = self._descend(moved, _MAX_ITERATIONS, on_all=True, moves_poles=False)
            if stable.history[-1] < _MAX_STABILITY_COST**2 * fit.history[-1]:
                return stable
        pole = complex(max(np.linalg.eigvals(fit.decaying[0]), key=lambda pole: pole.real))
        raise UnstableSystemError(
            f"the data show an unstable plant, with a pole at real part {pole.real:.3g}, and no "
            "stable model predicts them. Pass keep_stable=False.",
            pole,
        )

    def _coasting(self, fit: _Fit, role: int) -> Array:
        """The mask (steps, runs) of this role's samples, in which the state is left uncorrected.

        For an unstable model, only the beginning of each piece counts, until an error in the state
        has grown by a factor of e.
        """
        pieces, held = self.pieces, self._all[0].held
        is_free, times = pieces.roles == role, held.lengths.cumsum(0)
        since = times - np.maximum.accumulate(np.where(is_free, 0, times), axis=0)
        return is_free & (self._growth(fit) * (since - self._signals.step) <= 1)

    def _free_misses(self, own: Predictor, coasting: Array) -> Array:
        """The residuals (steps, runs, outputs) when the state is not corrected in `coasting`.

        They are in the outputs' own units, and are zero outside the mask `coasting`.
        """
        runs, heard = self._all[len(own.F) - 1], self._heard * ~coasting[:, :, None]
        misses = Prediction(runs, own, heard).misses.swapaxes(0, 1) * (self._heard - heard)
        return np.nan_to_num(misses @ np.linalg.pinv(self._signals.mix), nan=np.inf)

    def _errors(self, fit: _Fit, role: int) -> tuple[float, Array]:
        """The worst relative simulation error in a role's pieces, and each output's peak error.

        Each piece is simulated without corrections, from the predictor's state at its beginning.
        """
        coasting, pieces = self._coasting(fit, role), self.pieces
        misses = self._free_misses(fit.predictor, coasting)
        parts = [coasting & (pieces.numbers == k) for k in np.unique(pieces.numbers[coasting])]
        return pieces.worst(misses[None], parts), abs(misses).max((0, 1))

    def _spread(self, fit: _Fit) -> float:
        """The relative error in simulating the test pieces that is due to uncertain coefficients.

        The coefficients' covariance, from the Gauss-Newton Hessian, is propagated to first order.
        """
        coasting = self._coasting(fit, TEST)
        chart = self._objective(fit, True).chart(fit.predictor, 0)
        slopes = chart.axes.T @ chart.slopes(lambda own: self._free_misses(own, coasting)[coasting])
        typical = np.zeros(self.pieces.runs.weights.shape)
        typical[coasting] = np.linalg.norm(slopes, axis=0).reshape(coasting.sum(), -1)
        return self.pieces.worst(typical[None] / math.sqrt(self._values), [coasting])

    def _states(self, fit: _Fit) -> Array:
        """The predicted states of the plant at the steps of all runs, as (steps, order)."""
        runs = self._all[len(fit.predictor.F) - 1]
        states = Prediction(runs, fit.predictor, self._heard).states
        return states[runs.held.lengths.T > 0][:, : fit.order]


def _standardized(model: Model, states: Array) -> Model:
    """The model with each state shifted and scaled to zero mean and unit variance in `states`.

    The scaling is diagonal, so that an integrator's column of F stays exactly zero.
    """
    sizes = np.diag(states.std(0) + TINY)
    return model.about(states.mean(0)).projected(sizes, np.linalg.inv(sizes))


def _with_lag(fit: _Fit, rate: float) -> _Fit:
    """The fit with one more plant state: a first-order lag of the inputs and the first output.

    Its pole is at -`rate`. Its column of C is zero, so the predictions do not change yet.
    """
    own, r = fit.predictor, fit.order
    F = np.insert(np.insert(own.F, r, 0, axis=1), r, 0, axis=2)
    F[0, r, :r], F[0, r, r] = rate * own.C[0, :r], -rate
    G = np.insert(own.G, r, rate * (np.arange(own.G.shape[1]) < own.G.shape[1] - 1), axis=0)
    C, starts = (np.insert(M, r, 0, axis=1) for M in (own.C, own.starts))
    return _Fit(Predictor(F, G, C, own.H, starts, np.insert(own.K, r, 0, axis=0)), r + 1, [])


def _with_integrator(fit: _Fit) -> _Fit:
    """The linear fit with its slowest mode rotated into the first state, and that pole set to 0."""
    own, r = fit.predictor, fit.order
    poles, vectors = np.linalg.eig(own.F[0, :r, :r])
    mode = vectors[:, [abs(poles).argmin()]].real
    V = la.block_diag(la.qr(mode)[0], np.eye(own.order - r))
    model = own.model.projected(V, V)
    model.F[:, :, 0] = 0
    return _Fit(Predictor(model.F, model.G, model.C, own.H, model.starts, V.T @ own.K), r, [], True)
