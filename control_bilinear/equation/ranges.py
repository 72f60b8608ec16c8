"""The two Gramians of a bilinear model whose inputs stay within a range.

A peak error is a gain from a bounded input. For a linear model, the Hankel singular values measure
such gains alike on every time scale. These Gramians carry that over to a range of inputs.

With the input frozen at a level l, the state matrix is A_l. Let L_λ(M) be the mean over the levels
of the solution X of

    (A_l - σ) X + X (A_l - σ)' + M = 0,    σ = (1 + λ) / 2T,

where T is the horizon. Frozen inputs have the Gramian L_0(R), where R is the covariance of what the
inputs add to x'. An input that jumps to a random level λ times in a horizon has the Gramian
X = L_λ(R + λ X / T). P is the mean of these, and Q the same for the A_l' and C' C.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._linalg.matrices import Array
from .._linalg.sylvester import lyapunov
from ..intervals import FrequencyBand
from .schur import Triangular, left, schur_of

#: The mean numbers of jumps in a horizon, λ, for which a switching input has a Gramian.
_JUMPS_PER_HORIZON = (10, 100, 1000)
#: The fixed-point iterations for each. They need not converge: a few show which states are reached.
_SWEEPS = 3


class Excitation(NamedTuple):
    """A covariance R or C' C, and the frequencies at which it acts."""

    covariance: Array
    #: The corner frequency of a first-order filter, in rad/s; infinite for white noise.
    bandwidth: float = math.inf
    #: Bands that take the place of that filter, with the weight of the frequency-limited Gramians.
    bands: tuple[FrequencyBand, ...] = ()


class FrozenLevels:
    """The state matrices A_l, each decomposed once for both Gramians."""

    def __init__(self, matrices: Array, horizon: float, switching_rate: float) -> None:
        """The input moves from level to level at up to `switching_rate`, in rad/s."""
        self._levels, self._horizon = [_Level(A, horizon) for A in matrices], horizon
        most_jumps = switching_rate * horizon if len(matrices) > 1 else 0
        self._jumps = [jumps for jumps in _JUMPS_PER_HORIZON if jumps <= most_jumps]

    def gramian(self, excitations: Sequence[Excitation], adjoint: bool = False) -> Array:
        """P for these sources in x', or with `adjoint` Q for these in the outputs."""
        sources = [(level, level.source(excitations, adjoint)) for level in self._levels]
        frozen = np.mean([level.solve(M, 0, adjoint) for level, M in sources], axis=0)
        gramians = [frozen]
        for jumps in self._jumps:
            X, rate = frozen, jumps / self._horizon
            for _ in range(_SWEEPS):
                solutions = [
                    level.solve(M + rate * level.inwards(X), rate / 2, adjoint)
                    for level, M in sources
                ]
                X = np.mean(solutions, axis=0)
            gramians.append(X)
        total = np.mean(gramians, axis=0)
        return np.asarray(total + total.T) / 2


class _Level:
    """A_l - 1 / 2T in Schur form. An unstable A_l is moved left by its rate of growth too."""

    def __init__(self, A: Array, horizon: float) -> None:
        form, self._U = schur_of(A)
        shift = 1 / (2 * horizon) + max(form.poles.real.max(), 0)
        self._T = Triangular(form.entries - shift * (1 if form.is_diagonal else np.eye(len(A))))

    def inwards(self, X: Array) -> Array:
        """A symmetric matrix in the Schur coordinates."""
        return self._U.T @ X @ self._U

    def source(self, excitations: Sequence[Excitation], adjoint: bool) -> Array:
        """The sum of the F M + M F', where F is each one's weight and M its covariance."""
        T, total = self._T, np.zeros(self._U.shape)
        for covariance, bandwidth, bands in excitations:
            if bands:
                weight = T.band(bands)
            elif math.isinf(bandwidth):
                weight = np.full(len(T), 0.5)
            else:
                weight = np.linalg.inv(np.eye(len(T)) - T.matrix / bandwidth) / 2
            total += left(weight.T if adjoint else weight, self.inwards(covariance))
        return total + total.T

    def solve(self, source: Array, damping: float, adjoint: bool) -> Array:
        """The solution in the model's coordinates, for a source in Schur's and further damping."""
        T = self._T
        if T.is_diagonal:
            X = source / (2 * damping - T.entries[:, None] - T.entries)
        elif adjoint:
            X = lyapunov(T.reflected - damping * np.eye(len(T)), -source[::-1, ::-1])[::-1, ::-1]
        else:
            X = lyapunov(T.entries - damping * np.eye(len(T)), -source)
        return self._U @ np.ascontiguousarray(X) @ self._U.T
