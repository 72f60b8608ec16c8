"""The measured figures of a report: the simulated error, and the peak and steady errors."""

from dataclasses import replace

import numpy as np

from ..._linalg.matrices import Array, freeze
from ...simulation.projected.compression import Projection
from ...system.mapped import System
from ...system.nonlinear import Plant
from ..request import Request
from .final_test import Batch, FinalTest, fresh_runs, recorded_runs
from .methods import Reduced
from .nonlinear_search import NonlinearSearch
from .peaks import PeakSearch
from .reference import FINEST
from .result import finish
from .run_plan import count_steps
from .scenario import Scenario
from .source import Source

#: A test has so many of the designs that were worst in the fit; the others are new.
_SUSPECTS = 6
#: The held steps of the fit's runs may exceed a bandwidth, and err up to so many times as much. A
#: nonlinear plant, whose search costs a fit, is not searched if they are further off than that.
_STAIRCASE = 2


class Examiner:
    """It keeps the plant's responses, which all models of one call share.

    `scenario` is the caller's, while that of `source` may hold inputs fixed that hardly matter.
    """

    def __init__(
        self,
        sys: Plant,
        scenario: Scenario,
        source: Source,
        reference: Projection | None,
        search: PeakSearch | NonlinearSearch,
        request: Request,
    ) -> None:
        self._sys, self._scenario, self._source = sys, scenario, source
        self._reference, self._search, self._request = reference, search, request
        #: The error of the plant as the fit has seen it.
        self.uncertainty = reference.error if reference else 0.0
        #: Whether the worst input is searched for on a compression that could be more accurate.
        self.can_be_finer = scenario.is_range and bool(
            reference and reference.settled and reference.error > FINEST
        )
        self._fresh: dict[tuple[int, bytes], FinalTest] = {}
        self._recorded: list[FinalTest] = []

    def _system(self, reduced: Reduced) -> System:
        return finish(self._sys, self._source, self._reference, reduced, self._request)

    def likely_peaks(self, reduced: Reduced) -> Array:
        """The peak errors that serve to choose the order."""
        seen, tol = self._source.peaks(reduced.result.model), self._request.peak_tol
        is_hopeless = tol is not None and (seen > _STAIRCASE * tol).any()
        if (is_hopeless and self._reference is None) or not self._scenario.is_range:
            return seen
        return self._search.estimate(self._system(reduced))

    def tested(self, reduced: Reduced, attempt: int, expected: float) -> tuple[System, float]:
        """The model with its simulated error; and that error as an average over all designs."""
        rom, scenario, design = self._system(reduced), self._scenario, None
        columns, suspects = scenario.designs.columns, None
        expected = max(expected, self.uncertainty)  # as the model was made from that
        if len(columns):
            worst = self._source.worst_designs(reduced.result.model)[:_SUSPECTS]
            suspects = scenario.scaling.scaled(worst)[:, columns].clip(-1, 1)
        if not self._recorded:
            self._recorded = [self._begin(batch, expected) for batch in recorded_runs(scenario)]
        tests = self._test(attempt, suspects, expected), *self._recorded
        figures = [test.figures(rom, self._source) for test in tests]
        if len(columns):
            values, labels = figures[0].run.samples[0], rom.input_labels
            design = {labels[k]: float(values[k]) for k in sorted(scenario.scaling.moving[columns])}
        error, peaks = max(each.error for each in figures), None
        if not scenario.is_range:  # from the runs that `worst_case` can draw again
            if attempt or len(columns):
                figures[0] = self._test(0, None, expected).figures(rom, self._source)
            peaks = freeze(np.max([each.peaks for each in figures], 0))
        rom.reduction = replace(
            rom.reduction, simulated_error=error, worst_design=design, peak_errors=peaks
        )
        return rom, figures[0].average if len(columns) else error

    def _test(self, attempt: int, suspects: Array | None, expected: float) -> FinalTest:
        scenario, key = self._scenario, (attempt, b"" if suspects is None else suspects.tobytes())
        if key not in self._fresh:
            steps = len(self._source.data.training.targets) // len(scenario.spans)
            steps = steps if scenario.is_range else count_steps(scenario)
            batch = fresh_runs(self._sys, scenario, attempt, steps, suspects)
            self._fresh[key] = self._begin(batch, expected)
        return self._fresh[key]

    def _begin(self, batch: Batch, expected: float) -> FinalTest:
        request = self._request
        settings = request.solver, request.progress, request.mapper
        return FinalTest(self._sys, self._source.scenario, batch, expected, *settings)

    def add_peaks(self, rom: System) -> None:
        """Put the peak errors in the report of a tested model, if they are not there yet."""
        if rom.reduction.peak_errors is None:
            peaks = freeze(self._search.measure(rom).errors)
            rom.reduction = replace(rom.reduction, peak_errors=peaks)

    def add_steady_errors(self, rom: System) -> None:
        """Put the steady errors in the report."""
        if (steady := self._search.steady_errors(rom)) is not None:
            rom.reduction = replace(rom.reduction, steady_errors=freeze(steady))
