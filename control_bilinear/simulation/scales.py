"""The size that each state's error is measured against, whatever the states' units.

A state's own peak so far will not do, as a state that is far from the input starts like a high
power of time. So the first scales are |(s E - A)⁻¹ B u|, for s near 2 / duration and u at its peak.
A is taken in the middle of the inputs' range, as a large N_k may hold down what B drives.
"""

import numpy as np
from scipy.sparse.csgraph import dijkstra

from .._linalg.factor import Factor
from .._linalg.matrices import EPS, TINY, Array, links
from ..system.dynamics import Dynamics

#: The least scale, relative to the largest. States that stay at zero need a positive one.
_NEGLIGIBLE = 1e-30
#: s times the duration. It is not a round number, so that s does not hit a pole.
_RATE = 2.2831
#: The fewest Volterra terms in the estimate, and the most while each reaches new states.
_SHALLOW, _DEEPEST = 3, 30


class Scales:
    """`values` holds the larger of each state's expected size and its peak so far."""

    def __init__(self, dynamics: Dynamics, x0: Array, u: Array, duration: float, rtol: float):
        """The rows of `u` span the inputs' range."""
        peaks, middle = abs(u).max(0), dynamics.state_matrix(u.min(0) / 2 + u.max(0) / 2)
        self._dynamics, self._peaks, self._rtol = dynamics, peaks, rtol
        self._rng = np.random.default_rng(0)
        rate = _RATE / duration
        while True:
            try:
                self._factor = Factor(dynamics._replace(A=middle).pencil(rate), check=False)
                break
            except np.linalg.LinAlgError:
                rate *= 1.1
        start = rate * dynamics.mass.times(x0)
        X = self._factor.solve(np.column_stack([dynamics.B * peaks, start]))
        values = np.maximum(abs(X).max(1), abs(x0))
        forced, X = abs(X[:, :-1]), X @ self._rng.standard_normal((X.shape[1], 2))
        gains = peaks[list(dynamics.inputs)]
        for depth in range(_DEEPEST if gains.any() else 0):  # for the states that only N reaches
            X = self._factor.solve(np.tensordot(gains, [Nk @ X for Nk in dynamics.N], 1))
            both = (values > 0) & X.any(1)
            X /= max(1, np.median(abs(X[both]).max(1) / values[both])) if both.any() else 1
            if depth >= _SHALLOW and not X[values == 0].any():
                break
            values = np.maximum(values, abs(X).max(1))
        self.values = np.where(np.isfinite(values), values, 0)
        self._raise_floor()
        #: For each input at its peak, the largest ratio of a state's response to its scale.
        self.drive = (forced / self.values[:, None]).max(0)
        #: The states that an input or the initial state reaches. The others hold only rounding.
        self.reached = reached_states(dynamics, (x0 != 0) | (dynamics.B * peaks).any(1))

    def update(self, peaks: Array) -> None:
        """Take in the states' latest peaks."""
        self.values = np.maximum(self.values, peaks)
        if (self.values > 30 * self._floored).any():
            self._raise_floor()

    def _raise_floor(self) -> None:
        """A state in which large terms cancel is only as accurate as those terms."""
        dynamics, top = self._dynamics, self.values.max() or 1.0
        sizes = self.values / top
        terms = abs(dynamics.A) @ sizes + abs(dynamics.B) @ (self._peaks / top)
        for k, Nk in zip(dynamics.inputs, dynamics.N, strict=True):
            terms += self._peaks[k] * (abs(Nk) @ sizes)
        noise = self._factor.solve(terms[:, None] * self._rng.standard_normal((len(terms), 2)))
        floor = np.clip(30 * EPS / self._rtol * abs(noise).max(1), _NEGLIGIBLE, 1)
        self._floored = self.values = np.maximum(self.values, np.maximum(top * floor, TINY))


def reached_states(dynamics: Dynamics, driven: Array) -> Array | slice:
    """The states that the `driven` ones act on, directly or not."""
    if driven.all() or not driven.any():
        return slice(None)
    graph, sources = links(dynamics.matrices).T, np.flatnonzero(driven)
    reached = np.isfinite(dijkstra(graph, indices=sources, min_only=True, unweighted=True))
    return slice(None) if reached.all() else np.flatnonzero(reached)
