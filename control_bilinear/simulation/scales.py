"""The scale against which each state's error is measured, independent of the states' units.

The running peak of a state is not enough, because a state that is far from the input starts like a
high power of time. So the initial scales are |(s E - A)⁻¹ B u|, with s near 2 / duration and u at
its peak. The state matrix A is taken in the middle of the inputs' range, because a large N_k may
suppress the response to B u.
"""

import numpy as np
from scipy.sparse.csgraph import dijkstra

from .._linalg.factor import Factor
from .._linalg.matrices import EPS, TINY, Array, links
from ..system.dynamics import Dynamics

#: Smallest scale, relative to the largest. States that stay at zero need a positive scale too.
_MIN_RELATIVE_SCALE = 1e-30
#: The shift s times the duration of the run. It is not a round number, so that s misses the poles.
_SHIFT_TIMES_DURATION = 2.2831
#: Minimum number of bilinear terms of the Volterra series in the initial scales.
_MIN_VOLTERRA_TERMS = 3
#: Maximum number of Volterra terms. More are added only while each reaches states not yet reached.
_MAX_VOLTERRA_TERMS = 30


class Scales:
    """The error scales `values` (n,): the larger of each state's expected size and running peak."""

    def __init__(self, dynamics: Dynamics, x0: Array, u: Array, duration: float, rtol: float):
        """`u` holds input values as rows, whose minimum and maximum give the inputs' range."""
        peaks, middle = abs(u).max(0), dynamics.state_matrix(u.min(0) / 2 + u.max(0) / 2)
        self._dynamics, self._peaks, self._rtol = dynamics, peaks, rtol
        self._rng = np.random.default_rng(0)
        rate = _SHIFT_TIMES_DURATION / duration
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
        # Higher terms of the Volterra series give a scale to states that only the N_k reach.
        for depth in range(_MAX_VOLTERRA_TERMS if gains.any() else 0):
            X = self._factor.solve(np.tensordot(gains, [Nk @ X for Nk in dynamics.N], 1))
            both = (values > 0) & X.any(1)
            X /= max(1, np.median(abs(X[both]).max(1) / values[both])) if both.any() else 1
            if depth >= _MIN_VOLTERRA_TERMS and not X[values == 0].any():
                break
            values = np.maximum(values, abs(X).max(1))
        self.values = np.where(np.isfinite(values), values, 0)
        self._raise_floor()
        #: For each input at its peak, the largest ratio of a state's linear response to its scale.
        self.drive = (forced / self.values[:, None]).max(0)
        #: Index of the states that an input or x0 can reach. The others hold only rounding errors.
        self.reached = reached_states(dynamics, (x0 != 0) | (dynamics.B * peaks).any(1))

    def update(self, peaks: Array) -> None:
        """Raise the scales to the states' running peaks."""
        self.values = np.maximum(self.values, peaks)
        if (self.values > 30 * self._floored).any():
            self._raise_floor()

    def _raise_floor(self) -> None:
        """Raise each scale until `rtol` times it exceeds the rounding error in that state.

        A state in whose equation large terms cancel is only as accurate as those terms.
        """
        dynamics, top = self._dynamics, self.values.max() or 1.0
        sizes = self.values / top
        terms = abs(dynamics.A) @ sizes + abs(dynamics.B) @ (self._peaks / top)
        for k, Nk in zip(dynamics.inputs, dynamics.N, strict=True):
            terms += self._peaks[k] * (abs(Nk) @ sizes)
        noise = self._factor.solve(terms[:, None] * self._rng.standard_normal((len(terms), 2)))
        floor = np.clip(30 * EPS / self._rtol * abs(noise).max(1), _MIN_RELATIVE_SCALE, 1)
        self._floored = self.values = np.maximum(self.values, np.maximum(top * floor, TINY))


def reached_states(dynamics: Dynamics, driven: Array) -> Array | slice:
    """Index of the states that the `driven` ones reach in the sparsity graph of A, N_k and E.

    It is a full slice if all states are reached, or if none is driven.
    """
    if driven.all() or not driven.any():
        return slice(None)
    graph, sources = links(dynamics.matrices).T, np.flatnonzero(driven)
    reached = np.isfinite(dijkstra(graph, indices=sources, min_only=True, unweighted=True))
    return slice(None) if reached.all() else np.flatnonzero(reached)
