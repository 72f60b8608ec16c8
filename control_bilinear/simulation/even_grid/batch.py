"""A model and its traces, rescaled so that the mean sample interval is 1 and states are near 1."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._arguments.signals import Signal
from ..._linalg.matrices import Array
from ..._linalg.terms import state_matrix
from ...equation.realization import Realization
from ...system.dynamics import Dynamics
from ..scales import Scales

#: The results of an integration, block by block: a slice of the traces, a slice of the times, and
#: the states (traces, times, n) there.
Blocks: TypeAlias = Iterator[tuple[slice, slice, Array]]


class NotWorthwhile(Exception):
    """Raised by an integrator that gives up, because another one would be faster.

    The integrators compare their work, counted in multiplications within matrix products.
    """


class Batch(NamedTuple):
    """x' = (A + Σ g_k N_k) x + B u, where the gains g are the bilinear inputs in [-1, 1]."""

    A: Array
    N: Array  # only for inputs that vary; the terms of constant inputs are added to A
    B: Array
    C: Array
    #: The scale of each state: the original model's state is `units` times the state used here.
    units: Array
    #: The samples of u (traces, times, inputs) and of g (traces, times, len(N)), and the initial
    #: states (traces, n).
    inputs: Array
    gains: Array
    starts: Array
    #: The states (traces, times, n) of the previous pass over the grid, as an initial guess.
    guess: Array | None = None
    #: Factor on the integrator's tolerance. It is below 1 if an output is far below the states.
    strictness: float = 1.0

    @classmethod
    def of(cls, dynamics: Dynamics, signals: Sequence[Signal], starts: Array, rtol: float) -> Batch:
        """Rescale a model and its sampled inputs, which share one time grid."""
        model, inputs = Realization.of(dynamics), np.array([signal.samples for signal in signals])
        duration = np.ptp(signals[0].times)
        h = duration / (inputs.shape[1] - 1)
        low, high = inputs.min((0, 1)), inputs.max((0, 1))
        peaks, middle, spread = np.maximum(-low, high), low / 2 + high / 2, high / 2 - low / 2
        largest = starts[abs(starts).argmax(0), np.arange(model.order)]
        sizes = Scales(dynamics, largest, np.array([low, high]), duration, rtol).values
        units = np.exp2(np.round(np.log2(sizes)))
        owners, N = np.array(dynamics.inputs, int), model.N.stack
        moves, acts = spread[owners] > 0, (model.B * peaks).any(0)
        A, moving = state_matrix(model.A, N, middle[owners]), owners[moves]
        change = h * (units / units[:, None])
        return cls(
            A * change,
            N[moves] * spread[moving, None, None] * change,
            h * (model.B * peaks)[:, acts] / units[:, None],
            model.C * units,
            units,
            inputs[:, :, acts] / peaks[acts],
            (inputs[:, :, moving] - middle[moving]) / spread[moving],
            starts / units,
        )

    @property
    def steps(self) -> int:
        """The number of intervals of the grid."""
        return self.inputs.shape[1] - 1

    def piece(self, first: int, last: int, length: float) -> Batch:
        """The samples `first` to `last`, with time rescaled so that their spacing `length` is 1."""
        span = np.s_[:, first : last + 1]
        return self._replace(
            A=length * self.A,
            N=length * self.N,
            B=length * self.B,
            inputs=self.inputs[span],
            gains=self.gains[span],
            guess=None if self.guess is None else self.guess[span],
        )

    def select(self, traces: Array) -> Batch:
        """The same model, with these traces alone."""
        return self._replace(
            inputs=self.inputs[traces], gains=self.gains[traces], starts=self.starts[traces]
        )
