"""The frequency response of a model's linear part, sparse or dense."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from .._linalg.factor import Factor
from .._linalg.matrices import Array
from .._runtime.threads import one_blas_thread
from ..equation.realization import Realization
from ..intervals import FrequencyBand
from ..system.bilinear import BilinearSS
from ..system.dynamics import Dynamics

#: Number of states above which a sparse LU factorization at each frequency is faster than one dense
#: Schur decomposition for all frequencies.
_MAX_SCHUR_STATES = 100
#: A pole whose modulus, relative to the largest, is below this tolerance counts as 0, and does not
#: extend the frequency grid downwards.
_ZERO_POLE_TOL = 1e-12
#: Budget for (number of states) × (number of frequencies). Each frequency costs a factorization, so
#: a large model gets a coarser grid.
_STATES_TIMES_POINTS = 2e6
#: Smallest and largest number of points in the logarithmic frequency grid.
_GRID_POINTS_RANGE = (30, 400)


def linear_response(sys: BilinearSS, omega: Array) -> Array:
    """C (jω E - A)⁻¹ B + D, with the shape (frequencies, p, m); NaN at a pole."""
    dynamics, C = Dynamics.of(sys)._replace(N=()), sys.C
    is_sparse = sp.issparse(sys.A) and sys.nstates > _MAX_SCHUR_STATES
    if not is_sparse:  # one Schur form serves all frequencies
        model = Realization.of(dynamics)
        A, (d, _) = la.matrix_balance(model.A, permute=False, separate=True)
        T, U = la.schur(A, output="complex")
        B, C, eye = U.conj().T @ (model.B / d[:, None]), C * d @ U, np.eye(len(T))
    responses = np.full((len(omega), *sys.D.shape), np.nan, complex)
    with one_blas_thread():
        for response, s in zip(responses, 1j * omega, strict=True):
            try:
                if is_sparse:
                    # `factor` still holds the previous factorization during this call, which keeps
                    # its fill-reducing ordering in the cache for reuse.
                    factor = Factor(dynamics.pencil(s), check=False)
                    X = factor.solve(dynamics.B)
                else:
                    X = la.solve_triangular(s * eye - T, B, check_finite=False)
            except np.linalg.LinAlgError:
                continue
            response[:] = C @ X + sys.D
    return responses


def default_frequencies(
    sys: BilinearSS, models: Sequence[BilinearSS], bands: Iterable[FrequencyBand]
) -> Array:
    """Frequencies in rad/s that extend a decade beyond the models' poles and the band edges.

    The grid is logarithmic, with extra points at the resonances and within the bands.
    """
    poles = np.concatenate([model.linear_part().poles() for model in models])
    edges = np.array([[band.low, band.high] for band in bands]).reshape(-1, 2)
    marks = np.append(abs(poles), edges)
    marks = marks[(marks > _ZERO_POLE_TOL * abs(poles).max()) & np.isfinite(marks)]
    low, high = (marks.min() / 10, marks.max() * 10) if marks.size else (0.1, 10)
    count = int(np.clip(_STATES_TIMES_POINTS / sys.nstates, *_GRID_POINTS_RANGE))
    grids = [np.geomspace(low, high, count), poles.imag[poles.imag > low]]
    for first, last in edges:
        grids.append(np.geomspace(first or low, last if math.isfinite(last) else high, count // 4))
    return np.unique(np.concatenate(grids))
