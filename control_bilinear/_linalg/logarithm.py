"""The logarithm of a complex triangular matrix, by inverse scaling and squaring.

SciPy's `logm` is not used, for two reasons. It draws from NumPy's global random state. And a narrow
frequency band needs log(I + Z) for a tiny Z, whose digits are lost when I + Z is formed.
"""

import math

import numpy as np
import scipy.linalg as la
from scipy.linalg.blas import ztrmm, ztrmv
from scipy.linalg.lapack import ztrtri, ztrtrs

from .matrices import Array

#: The Gauss-Legendre rule for log(I + Z) = ∫ Z (I + t Z)⁻¹ dt over [0, 1]: a Padé approximant.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
#: Largest ‖Z‖ for which the eight-node Padé approximant gives log(I + Z) to working precision.
_MAX_PADE_NORM = 0.3
#: Limit on the number of square roots. Each halves the logarithm, so no finite matrix reaches it.
_MAX_SQUARE_ROOTS = 100
#: Matrix order from which square roots are so costly that it pays to estimate the 2-norm of Z.
_MIN_ESTIMATED_ORDER = 100
#: Largest 1-norm of Z at which its 2-norm, which may be 100 times smaller, is worth estimating.
_MAX_ESTIMATED_NORM = 100
#: Number of power iterations in the estimate of the 2-norm.
_POWER_STEPS = 12
#: Safety factor on the estimated 2-norm, because the power iteration gives a lower bound.
_NORM_SAFETY_FACTOR = 1.2


def log1p(Z: Array) -> Array:
    """log(I + Z) for an upper triangular Z; all NaN if I + Z is singular or not finite."""
    eye = np.eye(len(Z), order="F")
    for roots in range(_MAX_SQUARE_ROOTS):
        size = _norm_estimate(Z)
        if size <= _MAX_PADE_NORM:
            inverses = np.zeros_like(Z)
            for node, weight in zip(_NODES, _WEIGHTS, strict=True):
                inverses += weight * ztrtri(eye + (1 + node) / 2 * Z, overwrite_c=True)[0]
            return ztrmm(2.0 ** (roots - 1), inverses, Z)
        if not math.isfinite(size) or not (1 + Z.diagonal()).all():
            break
        # This is sqrt(I + Z) - I, in a form without cancellation.
        Z = left_divide(eye + la.sqrtm(eye + Z), Z)
    return np.full_like(Z, np.nan)


def _norm_estimate(Z: Array) -> float:
    """The 1-norm, or for a large Z a smaller estimate of the 2-norm, to save square roots."""
    size = float(abs(Z).sum(0).max())
    if len(Z) < _MIN_ESTIMATED_ORDER or not _MAX_PADE_NORM < size < _MAX_ESTIMATED_NORM:
        return size
    x = np.random.default_rng(0).standard_normal(len(Z)).astype(complex)
    for _ in range(_POWER_STEPS):
        x = ztrmv(Z, ztrmv(Z, x / np.linalg.norm(x)), trans=2)
    return min(size, _NORM_SAFETY_FACTOR * math.sqrt(np.linalg.norm(x)))


def left_divide(S: Array, M: Array) -> Array:
    """S⁻¹ M for an upper triangular S; all NaN if S is singular."""
    X, singular = ztrtrs(S, M)
    return np.full_like(X, np.nan) if singular else X
