"""The runs of a projection, and their sizes. Arrays have the shape (traces, times, ...)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._linalg.matrices import TINY, Array, r_factor
from ...equation.realization import Realization

#: An error of this share of the states' size may be rounding.
NOISE = 1e-11
#: A run has blown up once its states pass this; their squares are still finite.
BLOWN = 1e100
#: If an earlier projection has three times the error e, the two differ by 2 e at least.
OWN_SHARE = 0.5
#: A design that hardly moves is measured against this share of the variation over all designs.
LEAST_SHARE = 0.01


class Snapshots(NamedTuple):
    """States or adjoint states, one for each step between the `times`, and what drives them."""

    adjoint: bool
    times: Array
    states: Array
    #: The factors of the N_k, and those of the columns of B or C'.
    gains: Array
    sources: Array

    def before_blowup(self) -> Snapshots:
        """With zeros from a blow-up on. The steps before it still show what the basis lacks."""
        bounded = abs(self.states).max(2, keepdims=True) < BLOWN
        if bounded.all():
            return self
        states = np.where(bounded, self.states, 0)
        return self._replace(states=states, sources=self.sources * bounded)

    def about(self, traces: Array, gains: Array) -> Snapshots:
        """Some of the traces, with their gains as deviations from these."""
        states, own, sources = (part[traces] for part in self[2:])
        return self._replace(states=states, gains=own - gains, sources=sources)

    def divided(self, scales: Array) -> Snapshots:
        """Each trace divided by its scale."""
        scales = np.where(scales > 0, scales, 1).reshape(-1, 1, 1)
        return self._replace(states=self.states / scales, sources=self.sources / scales)


class Round(NamedTuple):
    """A projection about the centre, its runs, and the product of their relative errors."""

    model: Realization
    #: These include the initial states.
    states: Array
    error: float

    def moves(self, worse: Round) -> Array:
        """The change of the states since an earlier round, whose basis is a prefix of ours."""
        moves = self.states.copy()
        moves[:, :, : worse.model.order] -= worse.states
        return moves


def sizes(states: Array) -> Array:
    """The root mean square norm of the states in each trace."""
    peaks = abs(states).max((1, 2)) + TINY  # the squares of a faint trace would underflow
    return peaks * np.sqrt(((states / peaks[:, None, None]) ** 2).sum(2).mean(1))


def condensed(states: Array) -> Array:
    """A few rows R, with R' R the mean of z z' over the states z."""
    rows = states.reshape(-1, states.shape[-1])
    return r_factor(rows) / math.sqrt(len(rows))


def output_norms(C: Array, states: Array) -> Array:
    """Each output's root mean square, without forming thousands of them."""
    if len(C) > C.shape[1]:
        return np.linalg.norm(condensed(states) @ C.T, axis=0)
    return np.sqrt(((states @ C.T) ** 2).mean((0, 1)))


def variations(C: Array, states: Array) -> Array:
    """Each output's root mean square about its mean."""
    return output_norms(C, states - states.mean((0, 1)))


def output_spreads(C: Array, states: Array) -> Array:
    """Each output's variation, raised to the rounding in C x, and never zero."""
    scales = np.maximum(
        variations(C, states), NOISE * np.linalg.norm(C, axis=1) * abs(states).max()
    )
    return np.where(scales > 0, scales, 1)
