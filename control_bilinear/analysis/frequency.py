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

#: Above this many states, a sparse factorization at each frequency beats one Schur form.
_SPARSE_STATES = 100
#: A pole below this fraction of the largest is 0 up to rounding, and does not extend the grid.
_AT_ZERO = 1e-12
#: Each point is a factorization, so a large model gets fewer, within these limits.
_STATES_TIMES_POINTS, _POINTS = 2e6, (30, 400)


def linear_response(sys: BilinearSS, omega: Array) -> Array:
    """C (jω E - A)⁻¹ B + D, with the shape (frequencies, p, m); NaN at a pole."""
    dynamics, C = Dynamics.of(sys)._replace(N=()), sys.C
    is_sparse = sp.issparse(sys.A) and sys.nstates > _SPARSE_STATES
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
                    # The previous factor is still referenced, so its ordering is reused.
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
    """A decade beyond the models' poles and the bands' edges, with more points in the bands."""
    poles = np.concatenate([model.linear_part().poles() for model in models])
    edges = np.array([[band.low, band.high] for band in bands]).reshape(-1, 2)
    marks = np.append(abs(poles), edges)
    marks = marks[(marks > _AT_ZERO * abs(poles).max()) & np.isfinite(marks)]
    low, high = (marks.min() / 10, marks.max() * 10) if marks.size else (0.1, 10)
    count = int(np.clip(_STATES_TIMES_POINTS / sys.nstates, *_POINTS))
    grids = [np.geomspace(low, high, count), poles.imag[poles.imag > low]]
    for first, last in edges:
        grids.append(np.geomspace(first or low, last if math.isfinite(last) else high, count // 4))
    return np.unique(np.concatenate(grids))
