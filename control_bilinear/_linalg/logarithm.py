"""The logarithm of a complex triangular matrix.

SciPy's `logm` draws from NumPy's global random state and loses a narrow band to cancellation,
so it is taken here, as log(I + Z), by square roots and a Padé approximant.
"""

import math

import numpy as np
import scipy.linalg as la
from scipy.linalg.blas import ztrmm, ztrmv
from scipy.linalg.lapack import ztrtri, ztrtrs

from .matrices import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_PADE_NORM = 0.3  # up to here the eight nodes give log(I + Z) to working precision
#: Each root halves the logarithm, so no finite matrix needs this many.
_MOST_ROOTS = 100
#: From this order on a square root is costly, and the 1-norm may be this factor above the 2-norm.
_LARGE = 100
#: Power iteration steps for the 2-norm, and a safety factor, as they give a lower bound.
_POWER_STEPS, _SAFETY = 12, 1.2


def log1p(Z: Array) -> Array:
    """log(I + Z) for an upper triangular Z; NaN if there is none."""
    eye = np.eye(len(Z), order="F")
    for roots in range(_MOST_ROOTS):
        size = _norm_estimate(Z)
        if size <= _PADE_NORM:
            inverses = np.zeros_like(Z)
            for node, weight in zip(_NODES, _WEIGHTS, strict=True):
                inverses += weight * ztrtri(eye + (1 + node) / 2 * Z, overwrite_c=True)[0]
            return ztrmm(2.0 ** (roots - 1), inverses, Z)
        if not math.isfinite(size) or not (1 + Z.diagonal()).all():
            break
        Z = left_divide(eye + la.sqrtm(eye + Z), Z)
    return np.full_like(Z, np.nan)


def _norm_estimate(Z: Array) -> float:
    """The 1-norm, or for a large Z a smaller estimate of the 2-norm, to save square roots."""
    size = float(abs(Z).sum(0).max())
    if len(Z) < _LARGE or not _PADE_NORM < size < _LARGE:
        return size
    x = np.random.default_rng(0).standard_normal(len(Z)).astype(complex)
    for _ in range(_POWER_STEPS):
        x = ztrmv(Z, ztrmv(Z, x / np.linalg.norm(x)), trans=2)
    return min(size, _SAFETY * math.sqrt(np.linalg.norm(x)))


def left_divide(S: Array, M: Array) -> Array:
    """S⁻¹ M for an upper triangular S; NaN if it is singular."""
    X, singular = ztrtrs(S, M)
    return np.full_like(X, np.nan) if singular else X
