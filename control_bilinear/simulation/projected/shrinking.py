"""Balanced truncation of a converged projection, with snapshots in place of Gramians.

It keeps the leading directions of the states in the inner product Q + blend² I, where Q is the
adjoint states' covariance. Such a model can be unstable, so each is tested. A larger blend needs
more states, but tends to the Galerkin projection, which keeps stability more often.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from ..._linalg.matrices import Array
from ..._runtime.lazy import cached_property
from ...equation.realization import Realization
from ...stability.points import corners
from .runs import Round, condensed, largest_share, output_spreads
from .schedule import Propagators, Schedule, frozen

#: The blends, in the order in which they are tried: from nearly balanced to plain POD.
_BLENDS = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e3)
#: This stands for the Galerkin projection on both balanced bases. It is tried first for designs: it
#: keeps a dissipative plant stable for all parameters, where balancing fails between those tested.
_BOTH = 0.0
#: The most orders to try per blend, as each costs a simulation; and their least ratio.
_TRIALS, _GROWTH = 8, 1.15
#: A higher order must cut the error to this share, and aims that far below the tolerance.
_STALLED = 0.8
#: A mode is slow if it decays by less than e^3 over a run. If lost, it joins Q with this weight.
_SLOW, _SLOW_WEIGHT = 3.0, 0.1
#: A pole with Re λ times the duration below this counts as on the imaginary axis.
_NEUTRAL = 1e-6


class Ranking(NamedTuple):
    """Bases with W' V = I, most important first, and the share that each order leaves out."""

    V: Array
    W: Array
    tails: Array


def ranked(states: Array, adjoints: Array, pinned: int, blend: float = _BLENDS[0]) -> Ranking:
    """Balance snapshots (..., k). The first `pinned` coordinates keep their span and come first."""
    observed, k = condensed(adjoints), states.shape[-1]
    if blend == _BOTH:
        V, W, tails = ranked(states, adjoints, pinned)
        pairs = np.dstack([V[:, pinned:], W[:, pinned:]]).reshape(k, -1)
        Q = np.linalg.qr(np.hstack([V[:, :pinned], pairs]))[0]
        return Ranking(Q, Q, np.append(tails[:pinned], tails[pinned:].repeat(2)))
    observed /= np.linalg.norm(observed) or 1
    R = condensed(np.vstack([observed, blend * np.eye(k)]))
    R /= np.linalg.norm(R)
    _, values, rows = np.linalg.svd(condensed(states) @ R[pinned:].T)
    U = la.block_diag(np.eye(pinned), rows.T)
    squares = np.pad(values**2, (pinned, k + 1 - pinned - len(values)))
    tails = np.sqrt(np.cumsum(squares[::-1])[::-1] / (squares.sum() or 1))
    return Ranking(la.solve_triangular(R, U), R.T @ U, tails)


class Shrinking:
    """Tries small models against the runs of one round. Errors count in units of `scales`."""

    def __init__(self, schedule: Schedule, latest: Round, scales: Array) -> None:
        self._schedule, self._latest, self._scales = schedule, latest, scales
        self._doublings = schedule.doublings(latest.model)
        self._slow: dict[int, tuple[float, Array]] = {}

    def smallest(self, pinned: int, tol: float) -> tuple[Array, Array, float]:
        """V and W of a small, stable model that meets `tol`, and its error; else the identity."""
        model, states = self._latest.model, self._latest.states
        # A design with small outputs weighs more, by halves in its states and in its adjoints.
        weights = np.sqrt((self._scales.max(0) / self._scales).max(1))[:, None, None]
        reached, observed = condensed(weights * states), condensed(weights * self._adjoints())
        accurate = 0  # the first order that was only short of stability
        for blend in (_BOTH,) * (len(self._schedule.groups) > 1) + _BLENDS:
            order, goal, before = max(pinned, accurate, 1), tol, math.inf
            V, W, tails = ranked(reached, observed, pinned, blend)
            for _ in range(_TRIALS):
                order = max(order, int(np.argmax(tails <= goal)))
                if _GROWTH * order > model.order:
                    break
                bases = V[:, :order], W[:, :order]
                error = self._error(*bases)
                if error <= tol:
                    modes = self._missed_modes(model.projected(*bases))
                    if modes is None:
                        return *bases, error
                    accurate = accurate or order
                    # The runs are too short to show on which side of the axis a slow pole lies.
                    weight = _SLOW_WEIGHT * np.linalg.norm(observed)
                    observed = np.vstack([observed, weight * modes])
                    V, W, _ = ranked(reached, observed, pinned, blend)
                elif error < 1:  # the error goes with the tail; an unstable model tells nothing
                    if error > _STALLED * before:
                        break
                    goal, before = _STALLED * tails[order] * tol / error, error
                order = math.ceil(_GROWTH * order)
        return np.eye(model.order), np.eye(model.order), 0.0

    def _adjoints(self) -> Array:
        """The round's adjoint states, or else new ones, with C condensed to at most k rows."""
        model, states, adjoints, _ = self._latest
        if adjoints is not None:
            return adjoints
        C = condensed(model.C / output_spreads(model.C, states)[:, None])
        maps = Propagators(self._schedule, replace(model, C=C), self._doublings)
        return maps.adjoints(np.ones(len(C)))[0]

    def _error(self, V: Array, W: Array) -> float:
        model, states = self._latest.model, self._latest.states
        small = replace(model, C=model.C[:0]).projected(V, W)
        runs = Propagators(self._schedule, small, self._doublings).states(states[:, 0] @ W)
        if not np.isfinite(runs).all():
            return math.inf
        return largest_share(model.C, states - runs @ V.T, self._schedule.groups, self._scales)

    @cached_property
    def _gains(self) -> Array:
        """The centre, and the corners of the range that the inputs cover, or some of them."""
        gains = self._schedule.level_gains
        signs = corners(gains.shape[1])[1:]  # the centre takes the place of the range's middle
        return np.vstack([np.where(signs > 0, gains.max(0), gains.min(0)), 0 * gains[0]])

    def _missed_modes(self, small: Realization) -> Array | None:
        """The projection's slow left modes, as rows, at a corner where the model is less stable."""
        small, duration = small.unfactored(), self._schedule.times[-1]
        for place, gains in enumerate(self._gains):
            if (rate := np.linalg.eigvals(frozen(small, gains)).real.max()) < 0:
                continue
            if place not in self._slow:
                poles, modes = np.linalg.eig(frozen(self._latest.model, gains).T)
                slow = modes[:, poles.real >= min(poles.real.max(), -_SLOW / duration)].T
                self._slow[place] = poles.real.max(), np.vstack([slow.real, slow.imag])
            own, rows = self._slow[place]
            if rate > own + abs(own) / 10 + _NEUTRAL / duration:
                return rows
        return None
