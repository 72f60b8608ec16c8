"""Measures the errors in a reduced model's report: the simulated, peak and steady errors."""

from dataclasses import replace

import numpy as np

from ..._linalg.matrices import Array, freeze
from ...stability.points import distinct
from ...system.mapped import System
from ...system.nonlinear import NonlinearPlant, Plant
from ...worst_input.runs import Run
from ..request import Request
from .final_test import FinalTest, fresh_runs, recorded_runs
from .methods import Reduced
from .nonlinear_data import NonlinearData
from .nonlinear_search import NonlinearSearch
from .peaks import PeakSearch
from .probes import Probes
from .reference import Reference
from .result import finish
from .source import Source

#: Number of parameter sets (designs) in the final test that are taken over from the earlier runs,
#: namely those with the largest errors. The test's other designs are drawn afresh.
_RETESTED_DESIGNS = 6
#: The fit's piecewise constant inputs may exceed a bandwidth, and so overstate a peak error by up
#: to a factor of 2. A model whose error in those runs exceeds 2 * peak_tol is therefore rejected
#: without the worst-input search, which for a nonlinear plant costs as much as a fit.
_MAX_STAIRCASE_ERROR_RATIO = 2


class Examiner:
    """Measures the errors of reduced models against the plant `sys`.

    `known` is the `Reference` of a bilinear plant, or the simulated runs of a nonlinear plant.
    """

    def __init__(self, sys: Plant, known: Reference | NonlinearData, request: Request) -> None:
        self._sys, self._known, self._request, self._scenario = sys, known, request, known.scenario
        self.reference = known if isinstance(known, Reference) else None
        self._search: PeakSearch | NonlinearSearch
        if isinstance(known, Reference):
            assert isinstance(sys, System)
            self._search = PeakSearch(sys, known)
        else:
            self._search = NonlinearSearch(known.plant, known.scenario, request.progress, known)
        self._test = FinalTest(
            sys, self._scenario, self.reference, request.progress, request.mapper
        )

    def likely_peaks(self, reduced: Reduced, evidence: Probes | Source) -> Array:
        """An estimate of each output's peak error, by which the order is chosen."""
        if not self._scenario.is_range:
            return evidence.peaks(reduced.model)
        if isinstance(self._sys, NonlinearPlant) and self._request.peak_tol is not None:
            seen = evidence.peaks(reduced.model)
            if (seen > _MAX_STAIRCASE_ERROR_RATIO * self._request.peak_tol).any():
                return seen
        return self._search.estimate(finish(self._sys, self._known, reduced, self._request))

    def worst_runs(self, reduced: Reduced) -> list[Run]:
        """The input signals that cause the model's peak errors. The plant must be bilinear."""
        assert isinstance(self._search, PeakSearch)
        return self._search.worst(finish(self._sys, self._known, reduced, self._request)).runs

    def checked(self, reduced: Reduced, evidence: Probes | Source, attempt: int) -> System:
        """The finished system, whose report has the errors that the tolerances apply to.

        Each `attempt` is tested on different random runs.
        """
        rom, scenario = finish(self._sys, self._known, reduced, self._request), self._scenario
        columns, suspects, design = scenario.designs.columns, None, None
        if len(columns):
            suspects = distinct(evidence.worst_designs(reduced.model)[:, columns])
            suspects = suspects[:_RETESTED_DESIGNS]
        batches = [fresh_runs(self._sys, scenario, attempt, suspects), *recorded_runs(scenario)]
        task = rom, reduced.result.error, evidence.spread
        figures = [self._test.figures(batch, *task) for batch in batches]
        if len(columns):
            values, labels = figures[0].run.samples[0], rom.input_labels
            design = {labels[k]: float(values[k]) for k in sorted(scenario.scaling.moving[columns])}
        error, peaks = max(each.error for each in figures), None
        # The peaks come from the runs of attempt 0, which `worst_case` can reproduce.
        if not scenario.is_range:
            if attempt or len(columns):
                figures[0] = self._test.figures(fresh_runs(self._sys, scenario, 0), *task)
            peaks = freeze(np.max([each.peaks for each in figures], 0))
        rom.reduction = replace(
            rom.reduction, simulated_error=error, worst_design=design, peak_errors=peaks
        )
        if self._request.peak_tol is not None:
            self.add_peaks(rom)
        return rom

    def complete(self, rom: System) -> None:
        """Add the peak and steady errors that `checked` left out of the report."""
        self.add_peaks(rom)
        if not self._scenario.for_all_time:
            self.add_steady_errors(rom)

    def add_peaks(self, rom: System) -> None:
        """Put the peak errors in the report, unless it has them already.

        Without an end to the window, the steady errors count as peak errors too.
        """
        if rom.reduction.peak_errors is None:
            peaks = self._search.measure(rom).errors
            if self._scenario.for_all_time:
                self.add_steady_errors(rom)
                if rom.reduction.steady_errors is not None:
                    peaks = np.maximum(peaks, rom.reduction.steady_errors)
            rom.reduction = replace(rom.reduction, peak_errors=freeze(peaks))

    def add_steady_errors(self, rom: System) -> None:
        """Put the steady errors in the report."""
        if (steady := self._search.steady_errors(rom)) is not None:
            rom.reduction = replace(rom.reduction, steady_errors=freeze(steady))
