"""The fits of one log: which samples train, choose and test, and the model of each order."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._linalg.matrices import Array
from .._runtime.lazy import cached_property
from .._runtime.pool import Mapper
from .._runtime.progress import Progress
from ..fitting.data import DataSet, Runs, correlation_length
from ..fitting.fit import Fit, FitResult, Problem, begin_fit
from ..fitting.growth import grown
from ..fitting.misfit import FLOOR
from ..fitting.objective import ROUND, normalized
from ..fitting.records import Record, data_set, padded_runs, scored, scoring
from ..fitting.switching import without_growth
from ..stability.poles import PoleLimits
from ..stability.switching import Verdict, judge_switching
from ..stepping.model import Model
from ..stepping.region import Region
from .uncertainty import shuffled, uncertainty

#: The samples after each run's warm-up are cut into pieces that take these roles in turn. Many
#: pieces show each role all operating points, but short ones would resemble their neighbours.
_TRAIN, _CHOOSE, _TEST = range(3)
_ROLES = np.tile([_TRAIN, _CHOOSE, _TRAIN, _TRAIN, _TEST], 4)
#: A run that is this many times longer than the mean is cut, as all are padded to the longest.
_UNEVEN = 3
#: A log needs so many measured values for each unknown, which leaves two of them to train it.
_PER_UNKNOWN = 3
#: Up to this order, a model grows from both orders below it. Beyond, that would double the work.
_LOW_ORDER = 8
#: The prior weighs as much as so many independent samples, in so many copies of each run. Its
#: share stays below the weight that was best on simulated tanks; below the least it is left out.
_PRIOR, _SURROGATES, _MOST_PRIOR, _LEAST_PRIOR = 2, 2, 0.25, 0.01
#: A model with this share of its prior's error is held back by it, and goes on without.
_DECISIVE = 1 / 3
#: A pole within so many times 1 / horizon of its limit is hindered by it.
_NEAR = 2
#: The iterations on all samples, which are few as nothing is held out to end them.
_REFIT = 2 * ROUND


class Tested(NamedTuple):
    """A final model, and its figures for the report."""

    result: FitResult
    error: float
    peaks: Array
    linear_error: float
    stable_switching: bool | None
    #: The factor by which stability under switching raised the error.
    price: float
    #: The error under other inputs that is due to what the log leaves undetermined.
    uncertainty: float


class Study:
    """Records with inputs in [-1, 1], and the fits that were made of them so far.

    Each run is simulated whole. Its held-out pieces are hidden as missing samples are.
    """

    def __init__(
        self, records: list[Record], hold: bool, keep_stable: bool, bar: Progress, mapper: Mapper
    ) -> None:
        longest = _UNEVEN * np.mean([len(record.times) for record in records])
        self._records = [
            Record(*piece)
            for record in records
            for piece in zip(
                *(np.array_split(a, math.ceil(len(a) / longest)) for a in record), strict=True
            )
        ]
        self._hold, self._stable, self._bar, self._mapper = hold, keep_stable, bar, mapper
        self.inputs = m = records[0].inputs.shape[1]
        self._runs = {q: padded_runs(self._records, q, hold) for q in (0, m)}
        runs = self._runs[m]
        dealt = scored(runs).any(2)
        #: The piece of each sample, or -1 in the warm-up; and its role. Both are (steps, runs).
        self._pieces = np.full(dealt.shape, -1)
        self._pieces.T[dealt.T] = np.arange(dealt.sum()) * len(_ROLES) // max(dealt.sum(), 1)
        self._roles = roles = np.where(dealt, _ROLES[self._pieces], _TRAIN)
        self._data = {
            q: data_set(scoring(runs, roles == _TRAIN), scoring(runs, roles == _CHOOSE))
            for q, runs in self._runs.items()
        }
        self._fits: dict[tuple[int, int], FitResult] = {}
        #: The measured values of each output in each role, and in all.
        self.counts = [self._runs[m].weights[self._roles == k].sum(0) for k in range(3)]
        self.values = int(np.sum(self.counts))

    def needed(self, order: int) -> int:
        """The measured values that an order needs."""
        m, p = self.inputs, len(self.counts[0])
        return _PER_UNKNOWN * (order * (m * order + m + 1 + p + len(self._records)) + p * (m + 1))

    def independent(self, model: Model) -> float:
        """How many independent samples a model's misses are worth."""
        runs = self._data[self.inputs].training
        misses = (runs.misses(model) @ runs.mix).T[runs.weights.T > 0]
        return len(misses) / correlation_length(misses)

    def fit(self, order: int, bilinear: int) -> FitResult:
        """The fit with this many N_k, grown from smaller ones or begun at the linear one."""
        if (order, bilinear) in self._fits:
            return self._fits[order, bilinear]
        plain, steps = self._data[bilinear], (1, 2)[order > _LOW_ORDER : order]
        smaller = [self.fit(order - k, bilinear) if order > k else None for k in steps]
        guesses = [grown(plain, fit and fit.model, order) for fit in smaller]
        if not bilinear:
            return self._fits.setdefault((order, 0), self._descend(plain, guesses))
        linear, prior = self._padded(self.fit(order, 0)), smaller[0]
        data = self._with_prior(plain, prior.model) if prior else plain
        result = self._descend(data, [*guesses, linear.model])
        if prior and data is not plain:
            parts = plain.training, plain.validation
            if all(p.error(result.model) < _DECISIVE * p.error(prior.model) for p in parts):
                result = self._descend(plain, [result.model])
        result = min(linear, result, key=lambda fit: fit.error)
        return self._fits.setdefault((order, bilinear), result)

    def tested(self, order: int) -> Tested:
        """Refit the chosen model to all samples, and test it as it was before and after."""
        result, linear = self.fit(order, self.inputs), self.fit(order, 0)
        final, verdict, price = self._refit(result.model)
        if price > 1 and (other := self._refit(linear.model))[0].error < final.error:
            result, (final, verdict, _) = self._padded(linear), other
        model = normalized(self._data[self.inputs], final.model)
        exact = padded_runs(self._records, self.inputs, self._hold, exact=True)
        error, peaks = self._errors(exact, _TEST, result.model, model)
        linear_error = self._errors(self._runs[0], _TEST, linear.model)[0]
        result = result._replace(model=model, at_margin=final.at_margin)
        other_run = padded_runs([shuffled(self._records)], self.inputs, self._hold)
        doubt = uncertainty(model, self._runs[self.inputs], other_run, self._data[0].horizon)
        return Tested(result, error, peaks, linear_error, verdict.stable, price, doubt)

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
        return self._errors(self._runs[self.inputs], _CHOOSE, self.fit(order, self.inputs).model)[0]

    def _errors(self, runs: Runs, role: int, *models: Model) -> tuple[float, Array]:
        """The worst error of some models in any piece of a role, and their peak errors.

        Most of an error may lie in a rare event that those pieces miss. So the samples of this
        role and the earlier ones count too, as one more piece.
        """
        known = (self._pieces >= 0) & (self._roles <= role)
        parts = [known, *(self._pieces == k for k in np.flatnonzero(role == _ROLES))]
        misses = np.nan_to_num([runs.misses(model) for model in models], nan=np.inf)
        sizes = np.where(runs.weights > 0, abs(misses), 0)
        means = [(sizes[:, k] ** 2).sum(1) / runs.weights[k].sum(0).clip(1) for k in parts]
        variances = 1 / (runs.mix.diagonal() ** 2 * runs.weights.sum((0, 1)))
        return math.sqrt(np.max(means / variances)), sizes[:, known].max((0, 1))

    def _problem(self, data: DataSet) -> Problem:
        limits = (
            PoleLimits(Region.of_steps(data.training.held.bilinear), data.horizon)
            if self._stable
            else None
        )
        return Problem(data, limits, progress=self._bar)

    def _descend(self, data: DataSet, guesses: list[Model]) -> FitResult:
        problem = self._problem(data)
        fit = begin_fit(problem, [_for(data, guess) for guess in guesses], self._mapper)
        result, limits = fit.run(problem).result(problem), problem.limits
        # The way to a stable model may lead past the limits, at inputs that the log hardly visits.
        if limits and limits.worst(result.model.F)[1] * data.horizon < _NEAR:
            free = problem._replace(limits=None)
            other = begin_fit(free, [result.model]).run(free).result(free)
            if other.error < result.error and limits.worst(other.model.F, thorough=True)[1] > 0:
                result = other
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
        weights = runs.weights * math.sqrt(share * real.weights.sum() / (_SURROGATES * self.values))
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
