"""The measured figures of a report: the simulated error, and the peak and steady errors."""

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

#: The number of designs in a test that were the worst in the runs before it; the others are new.
_SUSPECT_DESIGNS = 6
#: The held steps of the fit's runs may exceed a bandwidth, and err by up to this factor more. A
#: nonlinear plant, whose search costs a fit, is not searched if they are further off than that.
_STAIRCASE = 2


class Examiner:
    """Measures models on the plant, of which `known` is the reference or the runs."""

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
        """The peak errors that serve to choose the order."""
        if not self._scenario.is_range:
            return evidence.peaks(reduced.model)
        if isinstance(self._sys, NonlinearPlant) and self._request.peak_tol is not None:
            seen = evidence.peaks(reduced.model)
            if (seen > _STAIRCASE * self._request.peak_tol).any():
                return seen
        return self._search.estimate(finish(self._sys, self._known, reduced, self._request))

    def worst_runs(self, reduced: Reduced) -> list[Run]:
        """The inputs that give a bilinear plant's model its peak errors."""
        assert isinstance(self._search, PeakSearch)
        return self._search.worst(finish(self._sys, self._known, reduced, self._request)).runs

    def checked(self, reduced: Reduced, evidence: Probes | Source, attempt: int) -> System:
        """The model with the figures that the tolerances concern. Each attempt has new runs."""
        rom, scenario = finish(self._sys, self._known, reduced, self._request), self._scenario
        columns, suspects, design = scenario.designs.columns, None, None
        if len(columns):
            suspects = distinct(evidence.worst_designs(reduced.model)[:, columns])
            suspects = suspects[:_SUSPECT_DESIGNS]
        batches = [fresh_runs(self._sys, scenario, attempt, suspects), *recorded_runs(scenario)]
        task = rom, reduced.result.error, evidence.spread
        figures = [self._test.figures(batch, *task) for batch in batches]
        if len(columns):
            values, labels = figures[0].run.samples[0], rom.input_labels
            design = {labels[k]: float(values[k]) for k in sorted(scenario.scaling.moving[columns])}
        error, peaks = max(each.error for each in figures), None
        if not scenario.is_range:  # from the runs that `worst_case` can draw again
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
        """Add the other figures to the report of a checked model."""
        self.add_peaks(rom)
        if not self._scenario.for_all_time:
            self.add_steady_errors(rom)

    def add_peaks(self, rom: System) -> None:
        """Put the peak errors in the report, if they are not there yet."""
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
