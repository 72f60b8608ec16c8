"""Simulated states of a projection, and their norms. Arrays have the shape (traces, times, ...)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._linalg.matrices import TINY, Array, r_factor
from ...equation.realization import Realization

#: Error, relative to the size of the states, that rounding alone may cause.
ROUNDING_LEVEL = 1e-11
#: Magnitude of a state above which a run has blown up. Its square is still finite.
BLOW_UP_SIZE = 1e100
#: Bound on a projection's error e, as a fraction of its difference from an earlier projection with
#: an error of at least 3 e. By the triangle inequality, that difference is at least 2 e.
OWN_SHARE = 0.5


class Snapshots(NamedTuple):
    """States or adjoint states (traces, steps, k), one per interval of `times`, with inputs."""

    adjoint: bool
    times: Array
    states: Array
    #: For each step, the coefficients of the N_k (`gains`), and the coefficients of the columns of
    #: B, or of C' for adjoint states (`sources`).
    gains: Array
    sources: Array

    def before_blowup(self) -> Snapshots:
        """A copy with zeros where a run has blown up. Earlier steps still give useful residuals."""
        bounded = abs(self.states).max(2, keepdims=True) < BLOW_UP_SIZE
        if bounded.all():
            return self
        states = np.where(bounded, self.states, 0)
        return self._replace(states=states, sources=self.sources * bounded)

    def about(self, traces: Array, gains: Array) -> Snapshots:
        """The selected traces, with `gains` subtracted from their own gains."""
        states, own, sources = (part[traces] for part in self[2:])
        return self._replace(states=states, gains=own - gains, sources=sources)

    def divided(self, scales: Array) -> Snapshots:
        """A copy with each trace's states and sources divided by that trace's scale."""
        scales = np.where(scales > 0, scales, 1).reshape(-1, 1, 1)
        return self._replace(states=self.states / scales, sources=self.sources / scales)


class Round(NamedTuple):
    """The result of one round: a projected model, its simulated states and their relative error.

    The model's A is the state matrix at `Schedule.centre`. If adjoint states are in use, `error` is
    the product of the state error and the adjoint error.
    """

    model: Realization
    #: The states (traces, times, k), including the initial states.
    states: Array
    error: float

    def moves(self, worse: Round) -> Array:
        """The states minus those of an earlier round, whose basis is a leading part of ours."""
        moves = self.states.copy()
        moves[:, :, : worse.model.order] -= worse.states
        return moves


def sizes(states: Array) -> Array:
    """The root mean square norm of the states in each trace."""
    peaks = abs(states).max((1, 2)) + TINY  # the squares of a faint trace would underflow
    return peaks * np.sqrt(((states / peaks[:, None, None]) ** 2).sum(2).mean(1))


def condensed(states: Array) -> Array:
    """A triangular factor R of the second moment of the states z: R' R = mean(z z')."""
    rows = states.reshape(-1, states.shape[-1])
    return r_factor(rows) / math.sqrt(len(rows))


def output_norms(C: Array, states: Array) -> Array:
    """The root mean square of each output C z. Many outputs are handled without forming them."""
    if len(C) > C.shape[1]:
        return np.linalg.norm(condensed(states) @ C.T, axis=0)
    return np.sqrt(((states @ C.T) ** 2).mean((0, 1)))


def output_spreads(C: Array, states: Array) -> Array:
    """Each output's standard deviation, but at least the rounding error in C x, and never zero."""
    rounding = ROUNDING_LEVEL * np.linalg.norm(C, axis=1) * abs(states).max()
    scales = np.maximum(output_norms(C, states - states.mean((0, 1))), rounding)
    return np.where(scales > 0, scales, 1)
