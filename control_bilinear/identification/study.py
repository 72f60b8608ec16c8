"""The fits of a log by the error of a free run, which suit a stable plant in open loop."""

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
from ..fitting.misfit import FLOOR, Misfit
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

#: Up to this order, a model grows from both orders below it. Beyond, that would double the work.
_LOW_ORDER = 8
#: The prior weighs as much as so many independent samples, in so many copies of each run. Its
#: share stays below the weight that was best on simulated tanks; below the least it is left out.
_PRIOR, _SURROGATES, _MOST_PRIOR, _LEAST_PRIOR = 2, 2, 0.25, 0.01
#: A model with this share of its prior's error is held back by it, and goes on without.
_DECISIVE = 1 / 3
#: A pole within so many times 1 / horizon of its limit is hindered by it.
_NEAR = 2
#: A guess from least squares is tried if its error is within this factor of the best grown one.
_NEAR_ENOUGH = 1.5
#: The iterations on all samples, which are few as nothing is held out to end them.
_REFIT = 2 * ROUND
#: A state must lower the validation error by this fraction, plus the second over the root of the
#: number of independent samples, which is the gain that chance alone may show. Where samples are
#: so few that the third applies, a prior keeps further states harmless.
_GAIN, _CHANCE, _MOST_CHANCE = 0.02, 0.7, 0.12


class Study:
    """Records with inputs in [-1, 1], and the fits that were made of them so far.

    Each run is simulated whole. Its held-out pieces are hidden as missing samples are.
    """

    #: The number of further states that a search tries, after they have stopped gaining.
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
        #: For each order that a search has tried, the factor on its error.
        self._prices = {0: 1.0}

    def score(self, order: int) -> float:
        """The validation error, raised by the price of each state. Lower orders come first."""
        price, fits = self._prices[max(self._prices)], self._fits
        scores = [fits[k, self.inputs].error * own for k, own in self._prices.items() if k]
        # Once a state has not paid, the next ones get only a short chance.
        has_failed = bool(scores) and scores[-1] > min(scores)
        fit = self.fit(order, self.inputs, min(scores) / price if has_failed else math.inf)
        chance = min(_CHANCE / math.sqrt(self.independent(fit.model)), _MOST_CHANCE)
        self._prices[order] = price * (1 + _GAIN + chance)
        return fit.error * self._prices[order]

    def overall_error(self, model: Model) -> float:
        """A model's error in all samples but the test's."""
        runs = scoring(self._runs[self.inputs], self.pieces.roles != TEST)
        return runs.error(model)

    def independent(self, model: Model) -> float:
        """How many independent samples a model's misses are worth."""
        runs = self._data[self.inputs].training
        misses = (runs.misses(model) @ runs.mix).T[runs.weights.T > 0]
        return len(misses) / correlation_length(misses)

    def fit(self, order: int, bilinear: int, goal: float = math.inf) -> FitResult:
        """The fit with this number of N_k. It is given up if its error will not fall to `goal`.

        It begins from least squares, from smaller fits, and from the linear one.
        """
        if (order, bilinear) in self._fits:
            return self._fits[order, bilinear]
        plain, steps = self._data[bilinear], (1, 2)[order > _LOW_ORDER : order]
        smaller = [self.fit(order - k, bilinear) if order > k else None for k in steps]
        guesses = [grown(plain, fit and fit.model, order) for fit in smaller]
        with unless_it_breaks_down():
            direct = self._least_squares(order, bilinear)
            least = min(plain.training.error(guess) for guess in guesses)
            guesses += [direct] * (plain.training.error(direct) < _NEAR_ENOUGH * least)
        if not bilinear:
            return self._fits.setdefault((order, 0), self._descend(plain, guesses))
        linear = [self._padded(self.fit(order, 0))] if self._linear_gains(order) else []
        prior = smaller[0]
        data = self._with_prior(plain, prior.model) if prior else plain
        result = self._descend(data, [*guesses, *(fit.model for fit in linear)], goal)
        if prior and data is not plain:
            parts = plain.training, plain.validation
            if all(p.error(result.model) < _DECISIVE * p.error(prior.model) for p in parts):
                result = self._descend(plain, [result.model])
        result = min([*linear, result], key=lambda fit: fit.error)
        return self._fits.setdefault((order, bilinear), result)

    def _linear_gains(self, order: int) -> bool:
        """Whether a linear fit of this order may be better than the smaller ones."""
        errors = [self._fits[k, 0].error for k in range(order) if (k, 0) in self._fits]
        return len(errors) < 3 or errors[-1] * (1 + _GAIN) < errors[-2]

    def _least_squares(self, order: int, bilinear: int) -> Model:
        data = self._data[bilinear]
        guess = self.signals.state_space(order, bilinear, self.pieces.is_test)
        p = data.training.targets.shape[2]
        guess = replace(guess, C=np.zeros((p, order)), H=np.zeros((p, self.inputs + 1)))
        return with_starts(data, Misfit(data, _for(data, guess)).model)

    def tested(self, order: int) -> Tested:
        """Refit the chosen model to all samples, and test it as it was before and after."""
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
        other_run = padded_runs([shuffled(self._records)], self.inputs, self._hold)
        spread = uncertainty(model, self._runs[self.inputs], other_run, self.pieces.horizon)
        is_stable = PoleLimits(Region.of_steps(self.inputs), 1).unstable_point(model.F) is None
        return Tested(result, error, peaks, linear_error, verdict.stable, price, spread, is_stable)

    def _refit(self, model: Model) -> tuple[FitResult, Verdict, float]:
        """The fit of all samples, which is linear if the model is; and `Tested.price`."""
        q = self.inputs if model.F[1:].any() else 0
        data = data_set(self._runs[q], self._runs[q])
        problem = self._problem(self._with_prior(data, model) if q else data)
        fit = Fit(problem, _for(problem.data, replace(model, F=model.F[: 1 + q]))).judged(problem)
        final = free = fit.run(problem, most=_REFIT).result(problem)
        self._bar.step(f"order {model.order}: stability under switching")
        region = Region(np.full(q, np.inf), q)
        if problem.limits:
            limit = problem.limits.strictest
            final, verdict = without_growth(problem, free, region, limit, lambda _: False)
        else:
            verdict = judge_switching(free.model.F, region, free.model.G)
        price = final.error / (free.error + FLOOR)
        return self._padded(final), verdict, price

    def _padded(self, result: FitResult) -> FitResult:
        """The result with an N_k for each input, which is zero if it had none."""
        F = np.pad(result.model.F, ((0, 1 + self.inputs - len(result.model.F)), (0, 0), (0, 0)))
        return result._replace(model=replace(result.model, F=F))

    def expected(self, order: int) -> float:
        """The error that the report is likely to give, found without the test samples."""
        return self._errors(self._runs[self.inputs], CHOOSE, self.fit(order, self.inputs).model)[0]

    def _errors(self, runs: Runs, role: int, *models: Model) -> tuple[float, Array]:
        """The worst error of some models in any piece of a role, and their peak errors.

        Most of an error may lie in a rare event that those pieces miss. So the samples of this
        role and the earlier ones count too, as one more piece.
        """
        pieces = self.pieces
        known = (pieces.numbers >= 0) & (pieces.roles <= role)
        misses = np.nan_to_num([runs.misses(model) for model in models], nan=np.inf)
        sizes = np.where(runs.weights > 0, abs(misses), 0)
        return pieces.worst(sizes, [known, *pieces.of_role(role)]), sizes[:, known].max((0, 1))

    def _problem(self, data: DataSet) -> Problem:
        limits = (
            PoleLimits(Region.of_steps(data.training.held.bilinear), data.horizon)
            if self._stable
            else None
        )
        return Problem(data, limits, progress=self._bar)

    def _descend(self, data: DataSet, guesses: list[Model], goal: float = math.inf) -> FitResult:
        problem = self._problem(data)
        fit = begin_fit(problem, [_for(data, guess) for guess in guesses], self._mapper)
        if fit.error > goal and fit.run(problem, goal).error > goal:
            result = fit.result(problem)
            return result._replace(model=_for(self._data[0], result.model))
        result, limits = fit.run(problem).result(problem), problem.limits
        # The way to a stable model may lead past the limits, at inputs that the log hardly visits.
        if limits and limits.worst(result.model.F)[1] * data.horizon < _NEAR:
            free = problem._replace(limits=None)
            other = begin_fit(free, [result.model]).run(free).result(free)
            if other.error < result.error:
                with unless_it_breaks_down():
                    if limits.worst(other.model.F, thorough=True)[1] <= 0:
                        other = begin_fit(problem, [other.model]).run(problem).result(problem)
                    result = min(result, other, key=lambda fit: fit.error)
        return result._replace(model=_for(self._data[0], result.model))

    def _with_prior(self, data: DataSet, prior: Model) -> DataSet:
        """Where data are scarce, add runs under other inputs, with a model's outputs as targets.

        A bilinear model can follow a short log closely and be wild beside it. These runs let it
        leave the prior only as far as the measurements call for.
        """
        share = min(_PRIOR / self.independent(prior), _MOST_PRIOR)
        if share < _LEAST_PRIOR:
            return data
        runs, real, count = self._with_surrogates, data.training, len(self._records)
        prior = _for(replace(data, training=runs), normalized(data, prior))
        targets = runs.held.respond(prior)[0] @ prior.C.T + runs.feed @ prior.H.T
        weights = runs.weights * math.sqrt(
            share * real.weights.sum() / (_SURROGATES * self.pieces.values)
        )
        targets[:, :count], weights[:, :count] = real.targets, real.weights
        return replace(data, training=replace(runs, targets=targets, weights=weights, mix=real.mix))

    @cached_property
    def _with_surrogates(self) -> Runs:
        """The runs, and copies whose inputs have the same range and spectra, but random phases."""
        rng, records = np.random.default_rng(0), list(self._records)
        for record in self._records * _SURROGATES:
            spectra = np.fft.rfft(record.inputs, axis=0)
            spectra[1:] *= np.exp(2j * np.pi * rng.random((len(spectra) - 1, 1)))
            v = np.fft.irfft(spectra, len(record.times), axis=0)
            records.append(record._replace(inputs=v.clip(-1, 1)))
        return padded_runs(records, self.inputs, self._hold)


def _for(data: DataSet, model: Model) -> Model:
    """The model with one start for each training run; zero for those that it has not seen."""
    count = len(data.training.held.starts)
    return replace(model, starts=np.pad(model.starts, ((0, count), (0, 0)))[:count])
