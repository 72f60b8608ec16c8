"""The two Gramians of a bilinear model whose inputs stay within a range.

The peak output error under bounded inputs is a gain. For a linear model, the Hankel singular values
measure such gains equally on all time scales. The Gramians here extend that property to a bilinear
model with a range of inputs.

With the input held at a constant level l, the state matrix is A_l = A + Σ_k l_k N_k. Let L_λ(M) be
the mean over the levels of the solution X of

    (A_l - σ I) X + X (A_l - σ I)' + M = 0,    σ = (1 + λ) / 2T,

where T is the time horizon. Let R be the covariance of the forcing that the inputs add to dx/dt.
Constant levels give the Gramian L_0(R). An input that jumps to a random level λ times per horizon
gives the Gramian X that solves X = L_λ(R + λ X / T). P is the mean of these Gramians over λ. Q is
defined in the same way, with A_l' for A_l and C' C for R.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._linalg.matrices import Array
from .._linalg.sylvester import lyapunov
from ..intervals import FrequencyBand
from .schur import Triangular, left, schur_of

#: The mean numbers λ of input jumps per horizon whose Gramians are averaged with that of λ = 0.
_JUMPS_PER_HORIZON = (10, 100, 1000)
#: Number of fixed-point iterations on X = L_λ(R + λ X / T). They need not converge: a few suffice
#: to show which states are reached.
_FIXED_POINT_ITERATIONS = 3


class Excitation(NamedTuple):
    """A right-hand side of the Lyapunov equations (R or C' C), with its frequency weighting."""

    covariance: Array
    #: The corner frequency of a first-order low-pass weight, in rad/s; infinite for white noise.
    bandwidth: float = math.inf
    #: If not empty, the weight is that of the frequency-limited Gramians on these bands, and
    #: `bandwidth` is ignored.
    bands: tuple[FrequencyBand, ...] = ()


class FrozenLevels:
    """The state matrices A_l at constant input levels, each in Schur form for both Gramians."""

    def __init__(self, matrices: Array, horizon: float, switching_rate: float) -> None:
        """`matrices` is the stack of the A_l, and `horizon` is T.

        `switching_rate` is the highest rate, in rad/s, at which the input moves between levels.
        Only the jump rates λ / T up to it are used.
        """
        self._levels, self._horizon = [_Level(A, horizon) for A in matrices], horizon
        most_jumps = switching_rate * horizon if len(matrices) > 1 else 0
        self._jumps = [jumps for jumps in _JUMPS_PER_HORIZON if jumps <= most_jumps]

    def gramian(self, excitations: Sequence[Excitation], adjoint: bool = False) -> Array:
        """P, if the excitations hold covariances R; or with `adjoint` Q, if they hold C' C."""
        sources = [(level, level.source(excitations, adjoint)) for level in self._levels]
        frozen = np.mean([level.solve(M, 0, adjoint) for level, M in sources], axis=0)
        gramians = [frozen]
        for jumps in self._jumps:
            X, rate = frozen, jumps / self._horizon
            for _ in range(_FIXED_POINT_ITERATIONS):
                solutions = [
                    level.solve(M + rate * level.inwards(X), rate / 2, adjoint)
                    for level, M in sources
                ]
                X = np.mean(solutions, axis=0)
            gramians.append(X)
        total = np.mean(gramians, axis=0)
        return np.asarray(total + total.T) / 2


class _Level:
    """The Schur form of A_l - I / 2T, for one input level l and the horizon T.

    An unstable A_l is shifted further left, by the largest real part of its poles.
    """

    def __init__(self, A: Array, horizon: float) -> None:
        form, self._U = schur_of(A)
        shift = 1 / (2 * horizon) + max(form.poles.real.max(), 0)
        self._T = Triangular(form.entries - shift * (1 if form.is_diagonal else np.eye(len(A))))

    def inwards(self, X: Array) -> Array:
        """U' X U: the matrix X in the Schur coordinates of this level."""
        return self._U.T @ X @ self._U

    def source(self, excitations: Sequence[Excitation], adjoint: bool) -> Array:
        """Σ (F M + M F') over the excitations, in Schur coordinates.

        M is the covariance of an excitation, and F is the function of this level's state matrix
        that applies its frequency weighting.
        """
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
        """Solve the Lyapunov equation of this level, with the poles moved left by `damping`.

        `source` is in Schur coordinates, and the solution is in the model's coordinates.
        """
        T = self._T
        if T.is_diagonal:
            X = source / (2 * damping - T.entries[:, None] - T.entries)
        elif adjoint:
            X = lyapunov(T.reflected - damping * np.eye(len(T)), -source[::-1, ::-1])[::-1, ::-1]
        else:
            X = lyapunov(T.entries - damping * np.eye(len(T)), -source)
        return self._U @ np.ascontiguousarray(X) @ self._U.T
