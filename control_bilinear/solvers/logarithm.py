"""The matrix function of a frequency band, and its derivative.

    F(A) = Re( (j/π) log( (jω1 I + A)⁻¹ (jω2 I + A) ) )

SciPy's `logm` draws from NumPy's global random state and loses a narrow band to cancellation,
so the logarithm is taken here, as log(I + Z), by square roots and a Padé approximant.
"""

import math

import numpy as np
import scipy.linalg as la
from scipy.linalg.blas import ztrmm, ztrmv
from scipy.linalg.lapack import ztrtri, ztrtrs

from .._matrices import Array
from ..intervals import FrequencyBand

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_PADE_NORM = 0.3  # up to here the eight nodes give log(I + Z) to working precision


def band_function(T: Array, bands: tuple[FrequencyBand, ...]) -> Array:
    """F(T), summed over disjoint bands. A one-dimensional T is a diagonal."""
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
    # The Fréchet derivative is a corner of the function of a block matrix. A small corner
    # needs no more square roots than S does.
    step = 1e-6 * abs(S.diagonal()).min()
    block = np.zeros((2 * n, 2 * n), complex)
    block[:n, :n] = block[n:, n:] = S
    block[:n, n:] = U.conj().T @ (M.T / size) @ U * step
    return (U @ _of_triangular(block, bands)[:n, n:] @ U.conj().T).real.T * (size / step)


def _of_triangular(S: Array, bands: tuple[FrequencyBand, ...]) -> Array:
    eye = np.eye(len(S))
    F = np.zeros_like(S)
    for band in bands:
        if math.isfinite(band.high):
            # Far above the poles, the real factor ω2/ω1 is taken out, as it would swamp F.
            is_above = abs(S).max() < band.low
            rest = (
                (band.low - band.high) / band.high * S
                if is_above
                else 1j * (band.high - band.low) * eye
            )
            F += 1j * _log1p(_divide(1j * band.low * eye + S, rest))
        elif band.low > 0:
            F -= 1j * _log1p(S * (-1j / band.low))
        else:
            F += np.pi / 2 * eye
    return F / np.pi


def _log1p(Z: Array) -> Array:
    """log(I + Z) for an upper triangular Z; NaN if there is none."""
    eye = np.eye(len(Z), order="F")
    for roots in range(100):
        size = _size(Z)
        if size <= _PADE_NORM:
            inverses = np.zeros_like(Z)
            for node, weight in zip(_NODES, _WEIGHTS, strict=True):
                inverses += weight * ztrtri(eye + (1 + node) / 2 * Z, overwrite_c=True)[0]
            return ztrmm(2.0 ** (roots - 1), inverses, Z)
        if not math.isfinite(size) or not (1 + Z.diagonal()).all():
            break
        Z = _divide(eye + la.sqrtm(eye + Z), Z)
    return np.full_like(Z, np.nan)


def _size(Z: Array) -> float:
    """A norm. For a large Z the 1-norm is far above the 2-norm, and would cost extra roots."""
    size = float(abs(Z).sum(0).max())
    if len(Z) < 100 or not _PADE_NORM < size < 100:
        return size
    x = np.random.default_rng(0).standard_normal(len(Z)).astype(complex)
    for _ in range(12):
        x = ztrmv(Z, ztrmv(Z, x / np.linalg.norm(x)), trans=2)
    return min(size, 1.2 * math.sqrt(np.linalg.norm(x)))


def _divide(S: Array, M: Array) -> Array:
    X, singular = ztrtrs(S, M)
    return np.full_like(X, np.nan) if singular else X
