"""The test of a finished model: fresh runs, and the error-controlled integrator."""

import math

import numpy as np

from ..._arguments.signals import Signal
from ..._linalg.matrices import Array
from ...errors import UnstableSystemError
from ...fitting.output_error import output_errors
from ...simulation.integrator import integrate_all
from ...system.bilinear import BilinearSS
from ...system.dynamics import Dynamics
from ..request import Request
from .plant_data import PlantData
from .reference import make_reference, thin
from .scenario import Purpose

#: The most runs, and half as many for a plant with more states than this, whose runs cost more.
_RUNS, _LARGE = 48, 1000
#: The fewest samples of a run, which lie between those of the training runs; and the most.
_SAMPLES, _MOST_SAMPLES = 401, 10_001
#: The integrator's tolerance, as a share of the error to expect, and its limits.
_RTOL_SHARE, _TIGHTEST, _LOOSEST = 1e-2, 1e-10, 1e-5
#: The same for the compression, whose error is added to the result in squares.
_COMPRESSION_SHARE, _ROUGHEST = 0.1, 0.01
#: The outputs are formed in blocks of this many, as a field has too many to hold.
_BLOCK = 200


class FinalTest:
    """The plant's response to some runs, from a compression of its own if it needs one."""

    def __init__(
        self,
        sys: BilinearSS,
        source: PlantData,
        signals: list[Signal],
        which: Array,
        expected: float,
        request: Request,
    ) -> None:
        scenario, self._progress = source.scenario, request.progress
        self._signals, self._starts = signals, scenario.starts[which]
        self._counts = self._signals[0].times >= scenario.counts_from
        self._moving = np.flatnonzero(~source.is_still)
        self._rtol = float(np.clip(_RTOL_SHARE * expected, _TIGHTEST, _LOOSEST))
        tol = float(np.clip(_COMPRESSION_SHARE * expected, _TIGHTEST / _RTOL_SHARE, _ROUGHEST))
        reference = make_reference(sys, self._signals, self._starts, tol, request)
        self._uncertainty = reference.error
        self._exact = self._respond(sys, reference.dynamics, reference.starts)

    def _respond(self, sys: BilinearSS, dynamics: Dynamics, starts: Array) -> tuple[Array, Array]:
        """The outputs as the product of two factors."""
        assert dynamics.C is not None
        mix, C = thin(dynamics.C)
        runs = integrate_all(
            dynamics._replace(C=C), self._signals, starts, self._rtol, False, self._progress
        )
        u = np.array([signal.samples for signal in self._signals])
        parts = np.concatenate(
            [[run.outputs for run in runs], u, np.ones((*u.shape[:2], 1))], axis=2
        )
        return np.column_stack([mix, sys.D, sys.offset]), parts.T

    def error(self, rom: BilinearSS) -> float:
        """The simulated error of a model with its report, over the outputs that move."""
        try:
            ours = self._respond(rom, Dynamics.of(rom), rom.reduction.project(self._starts.T).T)
        except UnstableSystemError:
            return math.inf
        worst = 0.0
        for rows in np.array_split(self._moving, math.ceil(len(self._moving) / _BLOCK)):
            pair = (
                np.tensordot(mix[rows], parts[:, self._counts], 1)
                for mix, parts in (self._exact, ours)
            )
            worst = max(worst, output_errors(*pair).max())
        return math.hypot(worst, self._uncertainty)


def fresh_test(
    sys: BilinearSS, source: PlantData, attempt: int, expected: float, request: Request
) -> FinalTest:
    """Runs that have played no part in anything; other ones for each attempt."""
    scenario, purpose = source.scenario, Purpose.TEST + attempt
    runs = min(len(source.data.training.held.starts), _RUNS // (2 if sys.nstates > _LARGE else 1))
    samples = np.clip(
        scenario.fastest * scenario.horizon,
        max(_SAMPLES, len(source.data.training.targets)),
        _MOST_SAMPLES,
    )
    v = scenario.draw(purpose, runs, np.linspace(0, 1, int(samples)))
    return FinalTest(
        sys, source, scenario.signals(v), scenario.start_of(purpose, runs), expected, request
    )


def recorded_test(
    sys: BilinearSS, source: PlantData, expected: float, request: Request
) -> FinalTest:
    """The caller's own signals, or some of them, on which a tolerance must hold as well."""
    scenario = source.scenario
    runs = np.arange(min(max(len(scenario.recordings), len(scenario.starts)), _RUNS))
    count = max(np.searchsorted(scenario.times, scenario.stop, "right"), 2)
    v = scenario.recordings[runs % len(scenario.recordings), :count].swapaxes(0, 1)
    signals = scenario.signals(v, scenario.times[:count])
    return FinalTest(sys, source, signals, runs % len(scenario.starts), expected, request)
