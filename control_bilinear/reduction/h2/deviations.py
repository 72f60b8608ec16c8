"""Conversion of a plant's drift and initial states (starts) into additional inputs.

In the deviation x - centre, an initial state x0 acts as an impulse through an additional column
E (x0 - centre) of B. Any remaining drift acts as an additional input that stays at 1. The reduction
methods see only this extended plant.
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

#: Relative distance within which an initial state counts as equal to the centre. It allows for the
#: error of the linear solve that gave the centre.
_SAME_STATE_TOL = 1e-7
#: Size of an input column b_k + N_k centre, relative to |b_k| + |N_k| |centre|, below which the
#: column is only rounding error and is set to zero.
_CANCELLATION_TOL = 1e-11
#: Floor on the output energy b' Q b / b' b of an added column b, relative to that of the inputs. It
#: keeps the weight of an unobservable initial state finite.
_MIN_RELATIVE_ENERGY = 1e-4
#: Relative tolerance for the weights of the added columns. It can be loose, because the weights
#: only set the relative importance of the terms of the error.
_WEIGHT_TOL = 0.05


@dataclass(frozen=True)
class Deviations:
    """The plant in the deviation x - centre, with its initial states and drift as added inputs.

    The columns of ``dynamics.B`` are the original inputs, then the initial states, then any drift.
    """

    dynamics: Dynamics
    #: The plant for x itself, with uncontrollable or unobservable poles moved off the axis.
    source: Dynamics
    #: The state that deviations are measured from; None if there is no drift and no initial state.
    centre: Array | None
    #: The deviations x0 - centre of the initial states, as columns, without those that are zero.
    starts: Array
    #: The factor by which each added column of B has been multiplied.
    gains: Array
    #: max|x0| for each column of `starts`, the scale for its reconstruction error; None if the
    #: caller gave no initial states.
    peaks: Array | None = None

    @classmethod
    def of(cls, dynamics: Dynamics, starts: Array | None, spec: NormSpec) -> Deviations:
        """Build the extended plant for the initial states in the columns of `starts`, or for 0."""
        n, m = dynamics.B.shape
        if starts is None and dynamics.drift is None:
            return cls(dynamics, dynamics, None, np.zeros((n, 0)), np.zeros(0))
        given, starts = starts is not None, np.zeros((n, 1)) if starts is None else starts
        dynamics, centre, drift = find_centre(dynamics, starts, spec.interval)
        B, sizes = inputs_about(dynamics, centre)
        B[:, (abs(B) <= _CANCELLATION_TOL * sizes).all(0)] = 0
        peaks, starts = peaks_of(starts, centre), starts - centre[:, None]
        apart = abs(starts).max(0) > _SAME_STATE_TOL * peaks
        starts = starts[:, apart]
        columns = dynamics.mass.times(starts)
        if drift is not None:
            span = spec.interval.stop if isinstance(spec.interval, TimeWindow) else np.inf
            if abs(dynamics.mass.solve(drift)).max() > _SAME_STATE_TOL * peaks.max() / span:
                columns = np.column_stack([columns, drift])
        # Scale each added column to the norm of the original B. The final weights need the
        # Gramians, and are applied later by `weighted`.
        forced = B * spec.scales(m) if isinstance(spec.input_scale, np.ndarray) else B
        gains = (np.linalg.norm(forced) or 1) / np.linalg.norm(columns, axis=0)
        B = np.hstack([B, columns * gains])
        wide = dynamics._replace(B=B, columns=tuple(range(B.shape[1])), drift=None)
        return cls(wide, dynamics, centre, starts, gains, peaks[apart] if given else None)

    def widened(self, spec: NormSpec) -> NormSpec:
        """Return `spec` with an input scale of 1 appended for each added column of B."""
        if not isinstance(spec.input_scale, np.ndarray):
            return spec
        return replace(spec, input_scale=np.append(spec.input_scale, np.ones(len(self.gains))))

    def weighted(self, plant: Gramians, emphasis: float = 1) -> NormSpec:
        """Return the plant's norm with the input scales of the added columns set to their weights.

        Each added column b gets the same output energy b' Q b, and together they get `emphasis`²
        times the energy of the original inputs. If the inputs have no output energy, the best
        observed added column serves as the reference instead.
        """
        B, m = plant.form.B, self.source.B.shape[1]
        energies, sizes = (B * (plant.Q @ B)).sum(0), (B * B).sum(0)
        goal, size = energies[:m].sum(), sizes[:m].sum()
        if not goal > 100 * EPS * np.vdot(abs(B[:, :m]), abs(plant.Q) @ abs(B[:, :m])):
            best = m + np.argmax(energies[m:] / (sizes[m:] + TINY))
            goal, size = energies[best], sizes[best]
        scales = plant.spec.scales(B.shape[1])
        if goal > 0:
            floor = _MIN_RELATIVE_ENERGY * goal / size * sizes + EPS * goal
            energies = np.maximum(energies, floor)[m:]
            scales[m:] *= emphasis * np.sqrt(goal / len(energies) / energies)
        return replace(plant.spec, input_scale=scales)

    def weights_settle(self, plant: Gramians, worse: Gramians) -> Accuracy:
        """A convergence test: the relative change of the weights between two compressions."""
        new, old = (self.weighted(G).scales(G.form.B.shape[1]) for G in (plant, worse))
        return Accuracy(float(abs(np.log(new / old)).max()), _WEIGHT_TOL)

    def split(self, columns: Array, spec: NormSpec) -> tuple[Array, Array, Array]:
        """Undo the column weights of a model's B or D, and split it into three parts.

        The parts are the columns for the inputs, the columns for the initial states, and a vector
        for the drift.
        """
        m, k = self.source.B.shape[1], self.starts.shape[1]
        columns = columns / (spec.scales(columns.shape[1]) * np.append(np.ones(m), self.gains))
        return columns[:, :m], columns[:, m : m + k], columns[:, m + k :].sum(1)
