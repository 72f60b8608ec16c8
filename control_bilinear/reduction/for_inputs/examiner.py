"""The measured figures of a report: the simulated error, and the peak and steady errors."""

from dataclasses import replace

import numpy as np

from ..._linalg.matrices import Array, freeze
from ..._runtime.lazy import cached_property
from ...system.mapped import System
from ..request import Request
from .final_test import FinalTest, fresh_runs, recorded_runs
from .methods import Reduced
from .peaks import PeakSearch
from .plant_data import PlantData
from .reference import Reference
from .result import finish
from .run_plan import count_steps
from .scenario import Scenario

#: A test has so many of the designs that were worst in the fit; the others are new.
_SUSPECTS = 6


class Examiner:
    """It keeps the plant's responses, which all models of one call share.

    `scenario` is the caller's, while that of `source` may hold inputs fixed that hardly matter.
    """

    def __init__(
        self,
        sys: System,
        scenario: Scenario,
        source: PlantData,
        reference: Reference,
        request: Request,
    ) -> None:
        self._sys, self._scenario, self._source = sys, scenario, source
        self._reference, self._request = reference, request
        self._fresh: dict[tuple[int, bytes], FinalTest] = {}
        self._recorded: list[FinalTest] = []
        self._latest: tuple[Reduced, System] | None = None

    @cached_property
    def _search(self) -> PeakSearch:
        request = self._request
        return PeakSearch(
            self._sys, self._scenario, request.progress, request.solver, self._reference
        )

    def _system(self, reduced: Reduced) -> System:
        if self._latest is None or self._latest[0] is not reduced:
            rom = finish(self._sys, self._source, self._reference, reduced, self._request)
            self._latest = reduced, rom
        return self._latest[1]

    def likely_peaks(self, reduced: Reduced) -> Array:
        """The peak errors on the reference, which serve to choose the order."""
        if self._scenario.is_range:
            return self._search.estimate(self._system(reduced))
        return self._source.peaks(reduced.result.model)

    def tested(self, reduced: Reduced, attempt: int, expected: float) -> tuple[System, float]:
        """The model with its simulated error; and that error as an average over all designs."""
        rom, scenario, design = self._system(reduced), self._scenario, None
        columns, suspects = scenario.designs.columns, None
        expected = max(expected, self._reference.error)  # as the model was made from that
        if len(columns):
            worst = self._source.worst_designs(reduced.result.model)[:_SUSPECTS]
            suspects = scenario.scaling.scaled(worst)[:, columns].clip(-1, 1)
        if not self._recorded:
            self._recorded = [
                FinalTest(self._sys, self._source, batch, expected, self._request)
                for batch in recorded_runs(scenario)
            ]
        tests = self._test(attempt, suspects, expected), *self._recorded
        figures = [test.figures(rom) for test in tests]
        if len(columns):
            values, labels = figures[0].run.samples[0], rom.input_labels
            design = {labels[k]: float(values[k]) for k in sorted(scenario.scaling.moving[columns])}
        error, peaks = max(each.error for each in figures), None
        if not scenario.is_range:  # from the runs that `worst_case` can draw again
            if attempt or len(columns):
                figures[0] = self._test(0, None, expected).figures(rom)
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
            self._fresh[key] = FinalTest(self._sys, self._source, batch, expected, self._request)
        return self._fresh[key]

    def add_peaks(self, rom: System) -> None:
        """Put the peak errors in the report of a tested model, if they are not there yet."""
        if rom.reduction.peak_errors is None:
            peaks = freeze(self._search.measure(rom).errors)
            rom.reduction = replace(rom.reduction, peak_errors=peaks)

    def add_steady_errors(self, rom: System) -> None:
        """Put the steady errors in the report."""
        if (steady := self._search.steady_errors(rom)) is not None:
            rom.reduction = replace(rom.reduction, steady_errors=freeze(steady))
