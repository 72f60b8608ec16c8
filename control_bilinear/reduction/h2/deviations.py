"""A plant with a drift or initial states (starts), as a plant without them that has more inputs.

In x - centre, a start x0 is an impulse through one more column E (x0 - centre) of B, and the
remaining drift is one more input that stays at 1. The methods see only that plant.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._linalg.matrices import EPS, TINY, Array
from ...equation.gramians import Gramians
from ...equation.spec import NormSpec
from ...intervals import TimeWindow
from ...solvers.criteria import Accuracy
from ...solvers.excitation import inputs_about
from ...system.dynamics import Dynamics
from ..cautions import peaks_of
from .centre import find_centre

#: A start within this relative distance of the centre equals it, but for the error of a solve.
_SAME_STATE = 1e-7
#: A column b_k + N_k centre this small beside its terms is zero, but for rounding.
_CANCELLED = 1e-11
#: The floor on a start's output energy, relative to the inputs'; it keeps the weight finite.
_LEAST_ENERGY = 1e-4
#: The relative accuracy of the weights. They only balance the terms of the error, so this is ample.
_WEIGHT_TOL = 0.05


@dataclass(frozen=True)
class Deviations:
    """The plant for x - centre. Its B has the inputs, then the starts, then any drift."""

    dynamics: Dynamics
    #: The plant for x itself, with uncontrollable or unobservable poles moved off the axis.
    source: Dynamics
    #: None for a plant that has no drift and was given no starts.
    centre: Array | None
    #: The columns x0 - centre that are not zero.
    starts: Array
    #: The factor on each column of B after the inputs.
    gains: Array
    #: The size against which each start's error is measured; None if the caller gave no starts.
    peaks: Array | None = None

    @classmethod
    def of(cls, dynamics: Dynamics, starts: Array | None, spec: NormSpec) -> Deviations:
        """For runs from the columns of `starts`, or from zero."""
        n, m = dynamics.B.shape
        if starts is None and dynamics.drift is None:
            return cls(dynamics, dynamics, None, np.zeros((n, 0)), np.zeros(0))
        given, starts = starts is not None, np.zeros((n, 1)) if starts is None else starts
        dynamics, centre, drift = find_centre(dynamics, starts, spec.interval)
        B, sizes = inputs_about(dynamics, centre)
        B[:, (abs(B) <= _CANCELLED * sizes).all(0)] = 0
        peaks, starts = peaks_of(starts, centre), starts - centre[:, None]
        apart = abs(starts).max(0) > _SAME_STATE * peaks
        starts = starts[:, apart]
        columns = dynamics.mass.times(starts)
        if drift is not None:
            span = spec.interval.stop if isinstance(spec.interval, TimeWindow) else np.inf
            if abs(dynamics.mass.solve(drift)).max() > _SAME_STATE * peaks.max() / span:
                columns = np.column_stack([columns, drift])
        # Until their weights are known, the columns are about as large as those of the inputs.
        forced = B * spec.scales(m) if isinstance(spec.input_scale, np.ndarray) else B
        gains = (np.linalg.norm(forced) or 1) / np.linalg.norm(columns, axis=0)
        B = np.hstack([B, columns * gains])
        wide = dynamics._replace(B=B, columns=tuple(range(B.shape[1])), drift=None)
        return cls(wide, dynamics, centre, starts, gains, peaks[apart] if given else None)

    def widened(self, spec: NormSpec) -> NormSpec:
        """The caller's norm, with an input scale of 1 for each added column of B."""
        if not isinstance(spec.input_scale, np.ndarray):
            return spec
        return replace(spec, input_scale=np.append(spec.input_scale, np.ones(len(self.gains))))

    def weighted(self, plant: Gramians, emphasis: float = 1) -> NormSpec:
        """The norm in which the added columns have `emphasis`² times the inputs' energy b' Q b."""
        B, m = plant.form.B, self.source.B.shape[1]
        energies, sizes = (B * (plant.Q @ B)).sum(0), (B * B).sum(0)
        goal, size = energies[:m].sum(), sizes[:m].sum()
        if not goal > 100 * EPS * np.vdot(abs(B[:, :m]), abs(plant.Q) @ abs(B[:, :m])):
            best = m + np.argmax(energies[m:] / (sizes[m:] + TINY))
            goal, size = energies[best], sizes[best]
        scales = plant.spec.scales(B.shape[1])
        if goal > 0:
            energies = np.maximum(energies, _LEAST_ENERGY * goal / size * sizes + EPS * goal)[m:]
            scales[m:] *= emphasis * np.sqrt(goal / len(energies) / energies)
        return replace(plant.spec, input_scale=scales)

    def weights_settle(self, plant: Gramians, worse: Gramians) -> Accuracy:
        """The change in the weights between two compressions, as a stopping test."""
        new, old = (self.weighted(G).scales(G.form.B.shape[1]) for G in (plant, worse))
        return Accuracy(float(abs(np.log(new / old)).max()), _WEIGHT_TOL)

    def split(self, columns: Array, spec: NormSpec) -> tuple[Array, Array, Array]:
        """The parts of a model's B or D, unweighted: for the inputs, the starts and the drift."""
        m, k = self.source.B.shape[1], self.starts.shape[1]
        columns = columns / (spec.scales(columns.shape[1]) * np.append(np.ones(m), self.gains))
        return columns[:, :m], columns[:, m : m + k], columns[:, m + k :].sum(1)
