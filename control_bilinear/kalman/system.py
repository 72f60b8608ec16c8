"""The filter as a discrete-time system of python-control."""

from typing import Any

import control as ct
import numpy as np

from .._linalg.matrices import Array
from ..input_range import InputRange
from ..system.mapped import System
from ..system.sampled import SampledSystem
from .recursion import Estimate, Recursion


class ExactEquations:
    """A model's `Equations` with the exact step. `uncertain` has the uncertain inputs' indices."""

    def __init__(self, sys: System, sampled: SampledSystem, uncertain: Array) -> None:
        self._sampled, self._formulas, self._core = sampled, sys._input_map, sys._bilinear
        self.uncertain = uncertain

    def directions(self, u: Array) -> Array:
        """The Jacobian of the bilinear model's inputs v(u) with respect to the uncertain inputs."""
        if self._formulas is None:
            return np.eye(len(u))[:, self.uncertain]
        return self._formulas.jacobian(u, self.uncertain)

    def step(self, x: Array, u: Array) -> tuple[Array, Array]:
        A, B, *_ = self._sampled._jacobians(x, self._sampled._values(u))
        return self._sampled._update(0, x, u, None), np.hstack([A, B @ self.directions(u)])

    def output(self, x: Array, u: Array) -> tuple[Array, Array]:
        C, D = self._core.C, self._core.D
        passed = D @ self.directions(u) if D.any() else np.zeros((len(C), len(self.uncertain)))
        return self._sampled._output(0, x, u, None), np.hstack([C, passed])


class KalmanFilter(ct.NonlinearIOSystem):
    """The discrete-time system that `kalman_filter` returns.

    Its state vector is (flag, z, lower triangle of S by rows), where z and S S' are the mean and
    covariance before the next readings. The flag is 0 before the first step, and the initial prior
    then replaces z and S; so a simulation can start from the zero state. Afterwards the flag is 1.
    """

    def __init__(
        self,
        model: System,
        limits: InputRange,
        equations: ExactEquations,
        recursion: Recursion,
        **names: Any,
    ) -> None:
        self._model, self._limits = model, limits
        self._equations, self._recursion = equations, recursion
        size = len(recursion.start.z)
        self._triangle = np.tril_indices(size)
        super().__init__(self._update, self._output, states=1 + size * (size + 3) // 2, **names)

    def _corrected(self, state: Array, given: Array) -> tuple[Estimate, Array, Array]:
        """Unpack the state, and correct it with the readings in the filter's inputs `given`.

        Returns the estimate, the model's inputs plus their estimated errors, and those inputs as
        stated.
        """
        if (len(state), len(given)) != (self.nstates, self.ninputs):
            raise ValueError(
                f"{self.name} has {self.nstates} states and {self.ninputs} inputs, "
                f"but was given {len(state)} and {len(given)}"
            )
        u, readings = np.split(np.asarray(given, float), [self._model.ninputs])
        if not np.isfinite(u).all():
            raise ValueError(f"the inputs of {self.name} are {u}; only a reading may be missing")
        prior, size = self._recursion.start, len(self._recursion.start.z)
        if state[0]:
            prior = Estimate(np.asarray(state[1 : 1 + size], float), np.zeros((size, size)))
            prior.S[self._triangle] = state[1 + size :]
        return *self._recursion.corrected(self._equations, prior, u, readings), u

    def _update(self, t: float, state: Array, given: Array, params: Any) -> Array:
        z, S = self._recursion.predicted(self._equations, *self._corrected(state, given)[:2])
        return np.concatenate([[1], z, S[self._triangle]])

    def _output(self, t: float, state: Array, given: Array, params: Any) -> Array:
        return self._recursion.outputs(self._equations, *self._corrected(state, given))
