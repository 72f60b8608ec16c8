"""The matrix function F in the frequency-limited Gramians of a band [ω1, ω2], and its gradient.

F(A) = Re( (j/π) log( (jω1 I + A)⁻¹ (jω2 I + A) ) )
"""

import math

import numpy as np
import scipy.linalg as la

from .._linalg.logarithm import left_divide, log1p
from .._linalg.matrices import Array
from ..intervals import FrequencyBand

#: Size of the direction Z in the block matrix [[S, Z], [0, S]] of `band_gradient`, relative to the
#: slowest pole. It is small, so that Z adds no square roots to the matrix logarithm.
_DIRECTION_SCALE = 1e-6


def band_function(T: Array, bands: tuple[FrequencyBand, ...]) -> Array:
    """F(T), summed over disjoint bands. A one-dimensional T stands for diag(T)."""
    if T.ndim == 1:
        angles = (
            np.arctan2(-T * (1 - band.low / band.high), T * T / band.high + band.low)
            for band in bands
        )
        return sum(angles, np.zeros_like(T)) / np.pi
    S, U = la.schur(T, output="complex")
    return (U @ _of_triangular(S, bands) @ U.conj().T).real.copy()


def band_gradient(T: Array, bands: tuple[FrequencyBand, ...], M: Array) -> Array:
    """The gradient of trace(M' F(T)) with respect to T."""
    n, size = len(T), abs(M).max()
    if not 0 < size < math.inf:
        return M
    S, U = la.schur(T, output="complex")
    # The Fréchet derivative in a direction Z is the (1, 2) block of F([[S, Z], [0, S]]).
    step = _DIRECTION_SCALE * abs(S.diagonal()).min()
    block = np.zeros((2 * n, 2 * n), complex)
    block[:n, :n] = block[n:, n:] = S
    block[:n, n:] = U.conj().T @ (M.T / size) @ U * step
    return (U @ _of_triangular(block, bands)[:n, n:] @ U.conj().T).real.T * (size / step)


def _of_triangular(S: Array, bands: tuple[FrequencyBand, ...]) -> Array:
    """The complex function whose real part is F, for a complex upper triangular S."""
    eye = np.eye(len(S))
    F = np.zeros_like(S)
    for band in bands:
        if math.isfinite(band.high):
            # For a band above all poles, the argument of the logarithm is divided by ω2/ω1. That
            # real factor does not change F, but its logarithm would swamp F in rounding errors.
            is_above, width = abs(S).max() < band.low, band.high - band.low
            rest = -width / band.high * S if is_above else 1j * width * eye
            F += 1j * log1p(left_divide(1j * band.low * eye + S, rest))
        elif band.low > 0:
            F -= 1j * log1p(S * (-1j / band.low))
        else:
            F += np.pi / 2 * eye
    return F / np.pi
