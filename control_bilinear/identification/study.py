"""Output-error fits, which minimize the simulation error; for stable plants in open loop.

A bilinear fit to a short log is regularized towards a "prior" model, usually the fit of a lower
order, by surrogate runs: random inputs, with the prior model's outputs as their targets.
"""

import math
from dataclasses import replace

import numpy as np

from .._linalg.matrices import Array
from .._runtime.lazy import cached_property
from .._runtime.pool import Mapper
from .._runtime.progress import Progress
from ..errors import unless_it_breaks_down
from ..fitting.data import DataSet, Runs, correlation_length
from ..fitting.fit import Fit, FitResult, Problem, begin_fit
from ..fitting.growth import grown, with_starts
from ..fitting.misfit import ERROR_FLOOR, Misfit
from ..fitting.objective import ROUND, normalized
from ..fitting.records import data_set, padded_runs, scoring
from ..fitting.switching import without_growth
from ..reduction.printing import EQUAL_ERROR_RATIO
from ..stability.poles import PoleLimits
from ..stability.switching import Verdict, judge_switching
from ..stepping.model import Model
from ..stepping.region import Region
from .pieces import CHOOSE, TEST, TRAIN, Pieces, Tested
from .regression import Signals
from .uncertainty import shuffled, uncertainty

#: Up to this order r, initial guesses extend the fits of both order r - 1 and order r - 2. Above it
#: only order r - 2 is extended, since using both would double the work.
_MAX_TWO_GUESS_ORDER = 8
#: Weight of the regularizing surrogate runs, as an equivalent number of independent samples.
_PRIOR_SAMPLES = 2
#: Number of surrogate runs, with random inputs, that are made from each measured run.
_SURROGATES_PER_RUN = 2
#: Upper limit on the weight of the surrogate runs relative to the measurements. It is below the
#: weight that worked best on simulated tanks.
_MAX_PRIOR_WEIGHT = 0.25
#: Weight of the surrogate runs, relative to the measurements, below which they are left out.
_MIN_PRIOR_WEIGHT = 0.01
#: If a regularized fit has less than this fraction of its prior model's error, the prior only holds
#: it back, and the fit continues without regularization.
_DROP_PRIOR_RATIO = 1 / 3
#: Distance of a pole from its stability limit, in units of 1 / horizon, within which the limit may
#: have hindered the descent. The fit is then also continued without limits.
_NEAR_LIMIT_DISTANCE = 2
#: The guess from subspace identification is tried only if its training error is within this factor
#: of the best guess that extends a smaller fit.
_MAX_SUBSPACE_ERROR_RATIO = 1.5
#: Iteration budget of the final refit to all samples. It is small, since no validation samples are
#: left for early stopping.
_REFIT_ITERATIONS = 2 * ROUND
#: Relative fall in the validation error that an additional state must bring, beyond chance.
_MIN_GAIN_PER_STATE = 0.02
#: The relative fall in the validation error that chance alone may bring is taken to be this
#: coefficient over sqrt(number of independent samples).
_CHANCE_GAIN_COEFFICIENT = 0.7
#: Cap on the allowance for chance. It applies to logs with so few independent samples that the
#: regularization keeps additional states harmless.
_MAX_CHANCE_GAIN = 0.12


class Study:
    """Fits models of any order to one log by the simulation error, and caches the results.

    Each run is simulated from beginning to end. Its held-out pieces get zero weight, as missing
    samples do.
    """

    #: Number of orders beyond the best one that the search for an order tries before it stops.
    patience = 3

    def __init__(self, pieces: Pieces, keep_stable: bool, bar: Progress, mapper: Mapper) -> None:
        self.pieces, self.signals, self._records = pieces, Signals(pieces.records), pieces.records
        self._hold, self._stable, self._bar, self._mapper = pieces.hold, keep_stable, bar, mapper
        self.inputs = m = pieces.inputs
        self._runs = {0: pieces.runs, m: padded_runs(self._records, m, pieces.hold)}
        self._data = {
            q: data_set(scoring(runs, pieces.roles == TRAIN), scoring(runs, pieces.roles == CHOOSE))
            for q, runs in self._runs.items()
        }
        self._fits: dict[tuple[int, int], FitResult] = {}
        #: For each order scored, the complexity penalty that multiplies its validation error.
        self._prices = {0: 1.0}

    def score(self, order: int) -> float:
        """The validation error times a penalty for each state. Orders must be scored ascending."""
        price, fits = self._prices[max(self._prices)], self._fits
        scores = [fits[k, self.inputs].error * own for k, own in self._prices.items() if k]
        # If the previous order did not improve the score, this order's fit is abandoned as soon as
        # it is unlikely to beat the best score.
        has_failed = bool(scores) and scores[-1] > min(scores)
        fit = self.fit(order, self.inputs, min(scores) / price if has_failed else math.inf)
        chance = _CHANCE_GAIN_COEFFICIENT / math.sqrt(self.independent(fit.model))
        self._prices[order] = price * (1 + _MIN_GAIN_PER_STATE + min(chance, _MAX_CHANCE_GAIN))
        return fit.error * self._prices[order]

    def overall_error(self, model: Model) -> float:
        """A model's relative simulation error over the training and validation samples."""
        return scoring(self._runs[self.inputs], self.pieces.roles != TEST).error(model)

    def independent(self, model: Model) -> float:
        """The effective number of independent samples in a model's training residuals."""
        runs = self._data[self.inputs].training
        misses = (runs.misses(model) @ runs.mix).T[runs.weights.T > 0]
        return len(misses) / correlation_length(misses)

    def fit(self, order: int, bilinear: int, goal: float = math.inf) -> FitResult:
        """The fit of this order with `bilinear` terms N_k: either none, or one for each input.

        The initial guesses come from subspace identification, from fits of lower orders, and from
        the linear fit. The descent is abandoned if its validation error is unlikely to reach
        `goal`.
        """
        if (order, bilinear) in self._fits:
            return self._fits[order, bilinear]
        plain, steps = self._data[bilinear], (1, 2)[order > _MAX_TWO_GUESS_ORDER : order]
        smaller = [self.fit(order - k, bilinear) if order > k else None for k in steps]
        guesses = [grown(plain, fit and fit.model, order) for fit in smaller]
        with unless_it_breaks_down():
            direct = self._least_squares(order, bilinear)
            least = min(plain.training.error(guess) for guess in guesses)
            guesses += [direct] * (plain.training.error(direct) < _MAX_SUBSPACE_ERROR_RATIO * least)
        if not bilinear:
            return self._fits.setdefault((order, 0), self._descend(plain, guesses))
        linear = [self._padded(self.fit(order, 0))] if self._linear_gains(order) else []
        prior = smaller[0]
        data = self._with_prior(plain, prior.model) if prior else plain
        result = self._descend(data, [*guesses, *(fit.model for fit in linear)], goal)
        if prior and data is not plain:
            parts = plain.training, plain.validation
            if all(p.error(result.model) < _DROP_PRIOR_RATIO * p.error(prior.model) for p in parts):
                result = self._descend(plain, [result.model])
        result = min([*linear, result], key=lambda fit: fit.error)
        return self._fits.setdefault((order, bilinear), result)

    def _linear_gains(self, order: int) -> bool:
        """Whether a linear fit of this order is worth trying, as lower orders still improved."""
        errors = [self._fits[k, 0].error for k in range(order) if (k, 0) in self._fits]
        return len(errors) < 3 or errors[-1] * (1 + _MIN_GAIN_PER_STATE) < errors[-2]

    def _least_squares(self, order: int, bilinear: int) -> Model:
        data = self._data[bilinear]
        guess = self.signals.state_space(order, bilinear, self.pieces.is_test)
        p = data.training.targets.shape[2]
        guess = replace(guess, C=np.zeros((p, order)), H=np.zeros((p, self.inputs + 1)))
        return with_starts(data, Misfit(data, _for(data, guess)).model)

    def tested(self, order: int) -> Tested:
        """Refit the model of this order to all samples, and measure it on the test samples.

        The error is the larger of those before and after the refit. The linear fit is returned
        instead of the bilinear fit if it does as well.
        """
        result, linear = self.fit(order, self.inputs), self.fit(order, 0)
        final, verdict, price = self._refit(result.model)
        is_near = linear.error < price * result.error
        if is_near and price > 1 and (other := self._refit(linear.model))[0].error < final.error:
            result, (final, verdict, _) = self._padded(linear), other
        exact = padded_runs(self._records, self.inputs, self._hold, exact=True)
        error, peaks = self._errors(exact, TEST, result.model, final.model)
        linear_error = self._errors(self._runs[0], TEST, linear.model)[0]
        if final.model.F[1:].any() and linear_error <= EQUAL_ERROR_RATIO * error:
            result, (final, verdict, price) = self._padded(linear), self._refit(linear.model)
            error, peaks = self._errors(exact, TEST, result.model, final.model)
        model = normalized(self._data[self.inputs], final.model)
        result = result._replace(model=model, at_margin=final.at_margin)
        other_run = padded_runs([shuffled(self.signals)], self.inputs, self._hold)
        spread = uncertainty(model, self._runs[self.inputs], other_run, self.pieces.horizon)
        is_stable = PoleLimits(Region.of_steps(self.inputs), 1).unstable_point(model.F) is None
        return Tested(result, error, peaks, linear_error, verdict.stable, price, spread, is_stable)

    def _refit(self, model: Model) -> tuple[FitResult, Verdict, float]:
        """Refit a model to all samples, and make it stable under switching if that is required.

        A linear model stays linear. Return the fit, its stability verdict, and the factor by which
        the stabilization raised its error.
        """
        q = self.inputs if model.F[1:].any() else 0
        data = data_set(self._runs[q], self._runs[q])
        problem = self._problem(self._with_prior(data, model) if q else data)
        fit = Fit(problem, _for(problem.data, replace(model, F=model.F[: 1 + q]))).judged(problem)
        final = free = fit.run(problem, most=_REFIT_ITERATIONS).result(problem)
        self._bar.step(f"order {model.order}: stability under switching")
        region = Region.of_steps(q)
        if problem.limits:
            limit = problem.limits.strictest
            final, verdict = without_growth(problem, free, region, limit, lambda _: False)
        else:
            verdict = judge_switching(free.model.F, region, free.model.G)
        price = final.error / (free.error + ERROR_FLOOR)
        return self._padded(final), verdict, price

    def _padded(self, result: FitResult) -> FitResult:
        """The result with a bilinear term for each input; those of a linear model are zero."""
        F = np.pad(result.model.F, ((0, 1 + self.inputs - len(result.model.F)), (0, 0), (0, 0)))
        return result._replace(model=replace(result.model, F=F))

    def expected(self, order: int) -> float:
        """An estimate of the reported error, from the validation samples instead of the test's."""
        return self._errors(self._runs[self.inputs], CHOOSE, self.fit(order, self.inputs).model)[0]

    def _errors(self, runs: Runs, role: int, *models: Model) -> tuple[float, Array]:
        """The models' worst relative error in any piece of a role, and each output's peak error.

        Most of an error may come from a rare event outside those pieces. So all samples of this
        role and of the earlier roles (TRAIN, CHOOSE, TEST in that order) count as one more piece.
        """
        pieces = self.pieces
        known = (pieces.numbers >= 0) & (pieces.roles <= role)
        misses = np.nan_to_num([runs.misses(model) for model in models], nan=np.inf)
        sizes = np.where(runs.weights > 0, abs(misses), 0)
        return pieces.worst(sizes, [known, *pieces.of_role(role)]), sizes[:, known].max((0, 1))

    def _problem(self, data: DataSet) -> Problem:
        region = Region.of_steps(data.training.held.bilinear)
        limits = PoleLimits(region, data.horizon) if self._stable else None
        return Problem(data, limits, progress=self._bar)

    def _descend(self, data: DataSet, guesses: list[Model], goal: float = math.inf) -> FitResult:
        problem = self._problem(data)
        fit = begin_fit(problem, [_for(data, guess) for guess in guesses], self._mapper)
        if fit.error > goal and fit.run(problem, goal).error > goal:
            result = fit.result(problem)
            return result._replace(model=_for(self._data[0], result.model))
        result, limits = fit.run(problem).result(problem), problem.limits
        # If a pole ends near its limit, also descend without the limits. The path to a better
        # stable model may lead through models that are unstable at inputs which the log hardly
        # visits.
        if limits and limits.worst(result.model.F)[1] * data.horizon < _NEAR_LIMIT_DISTANCE:
            free = problem._replace(limits=None)
            other = begin_fit(free, [result.model]).run(free).result(free)
            if other.error < result.error:
                with unless_it_breaks_down():
                    if limits.worst(other.model.F, thorough=True)[1] <= 0:
                        other = begin_fit(problem, [other.model]).run(problem).result(problem)
                    result = min(result, other, key=lambda fit: fit.error)
        return result._replace(model=_for(self._data[0], result.model))

    def _with_prior(self, data: DataSet, prior: Model) -> DataSet:
        """Regularize a fit to scarce data, by adding surrogate runs with the `prior`'s outputs.

        A bilinear model can match a short log closely and still behave wildly under other inputs.
        The surrogate runs let it depart from the `prior` model only as far as the measurements
        demand.
        """
        share = min(_PRIOR_SAMPLES / self.independent(prior), _MAX_PRIOR_WEIGHT)
        if share < _MIN_PRIOR_WEIGHT:
            return data
        runs, real, count = self._with_surrogates, data.training, len(self._records)
        prior = _for(replace(data, training=runs), normalized(data, prior))
        targets = runs.held.respond(prior)[0] @ prior.C.T + runs.feed @ prior.H.T
        weights = runs.weights * math.sqrt(
            share * real.weights.sum() / (_SURROGATES_PER_RUN * self.pieces.values)
        )
        targets[:, :count], weights[:, :count] = real.targets, real.weights
        return replace(data, training=replace(runs, targets=targets, weights=weights, mix=real.mix))

    @cached_property
    def _with_surrogates(self) -> Runs:
        """The measured runs, followed by copies with the same input spectra but random phases."""
        rng, records = np.random.default_rng(0), list(self._records)
        for record in self._records * _SURROGATES_PER_RUN:
            spectra = np.fft.rfft(record.inputs, axis=0)
            spectra[1:] *= np.exp(2j * np.pi * rng.random((len(spectra) - 1, 1)))
            v = np.fft.irfft(spectra, len(record.times), axis=0)
            records.append(record._replace(inputs=v.clip(-1, 1)))
        return padded_runs(records, self.inputs, self._hold)


def _for(data: DataSet, model: Model) -> Model:
    """The model with one initial state per training run: extra ones dropped, missing ones zero."""
    count = len(data.training.held.starts)
    return replace(model, starts=np.pad(model.starts, ((0, count), (0, 0)))[:count])
