"""Conversion of a constructor's arguments to matrices with consistent shapes."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._arguments.arrays import check_shape, real_array, real_matrix, real_vector
from .._linalg.matrices import Array, Matrix
from .._linalg.terms import input_matrix, state_matrix

Labels = int | str | Sequence[str] | None
#: One letter for each axis of each matrix, which says whether the axis runs over the states (x),
#: the inputs (u) or the outputs (y). `aligned` uses this to match labelled tables.
AXES = dict(A="xx", E="xx", N="uxx", B="xu", C="yx", D="yu", drift="x", offset="y")


class Matrices(NamedTuple):
    """The matrices of a bilinear system."""

    A: Matrix
    N: tuple[Matrix, ...]
    B: Array
    C: Array
    D: Array
    E: Matrix | None
    drift: Array
    offset: Array

    def rate(self, x: Array, u: Array) -> Array:
        """The right-hand side A x + Σ u_k N_k x + B u + drift, which is E x'."""
        products = (uk * (Nk @ x) for uk, Nk in zip(u, self.N, strict=True) if uk)
        return sum(products, self.A @ x + self.B @ u + self.drift)

    def output(self, x: Array, u: Array) -> Array:
        """The output C x + D u + offset."""
        return self.C @ x + self.D @ u + self.offset

    def state_matrix(self, u: Array) -> Matrix:
        """A + Σ u_k N_k, the Jacobian of `rate` with respect to the state."""
        return state_matrix(self.A, self.N, u)

    def input_matrix(self, x: Array) -> Array:
        """The Jacobian of `rate` with respect to the input, whose column k is b_k + N_k x."""
        return input_matrix(self.B, self.N, x)

    def about(self, x0: Array, u0: Array | None = None) -> "Matrices":
        """The same system, with the same outputs, in the state x - x0 and the input u - u0."""
        u0 = np.zeros(len(self.N)) if u0 is None else u0
        A, B = self.state_matrix(u0), self.input_matrix(x0)
        return self._replace(A=A, B=B, drift=self.rate(x0, u0), offset=self.output(x0, u0))


def read_matrices(
    A: Any, N: Any, B: Any, C: Any, D: Any, E: Any, drift: Any = None, offset: Any = None
) -> Matrices:
    """Copy and check the matrices. N and E become sparse if A is."""
    A = real_matrix(A, "A")
    n = A.shape[0]
    if A.shape != (n, n) or n == 0:
        raise ValueError(f"A has shape {A.shape}; expected a square matrix, at least (1, 1)")
    if B is None:
        N = split_couplings(N, n)
        B = np.zeros((n, len(N)))
    B, C = read_input_matrix(B, n), read_output_matrix(C, n)
    m, p = B.shape[1], len(C)
    D = real_array(0 if D is None else D, "D")
    if D.ndim == 0 and D == 0:
        D = np.zeros((p, m))
    elif D.ndim < 2 and D.size == p * m and min(p, m) == 1:
        D = D.reshape(p, m)
    check_shape(D, "D", (p, m))

    def square(value: Any, name: str) -> Matrix:
        if value is None:
            value = sp.csc_array((n, n)) if sp.issparse(A) else np.zeros((n, n))
        matrix = check_shape(real_matrix(value, name), name, (n, n))
        return sp.csc_array(matrix) if sp.issparse(A) else matrix

    N = tuple(square(Nk, f"N[{k}]") for k, Nk in enumerate(split_couplings(N, n, m)))
    drift = real_vector(0 if drift is None else drift, "drift", n)
    offset = real_vector(0 if offset is None else offset, "offset", p)
    return Matrices(A, N, B, C, D, None if E is None else square(E, "E"), drift, offset)


def read_input_matrix(B: Any, n: int) -> Array:
    """Read the argument `B` as an (n, m) array. A vector is a column, unless n is 1."""
    B = real_array(B, "B")
    if B.ndim < 2:
        B = B.reshape((1, -1) if n == 1 else (-1, 1))
    return check_shape(B, "B", (n, max(B.shape[-1], 1)))


def read_output_matrix(C: Any, n: int, name: str = "C") -> Array:
    """Read the argument `C` as a (p, n) array. A vector is a row, unless n is 1."""
    C = real_array(C, name)
    if C.ndim < 2:
        C = C.reshape((-1, 1) if n == 1 else (1, -1))
    return check_shape(C, name, (max(len(C), 1), n))


def split_couplings(N: Any, n: int, m: int | None = None, name: str = "N") -> list[Any]:
    """Split the argument `N` into a list with one matrix for each input, or None for a zero one.

    `N` may be None, one matrix, a sequence of matrices or an (m, n, n) array. If `m` is given, the
    list must have that length.
    """
    if N is None:
        return [None] * (m or 1)
    if isinstance(N, np.ndarray) and N.dtype == object and N.ndim == 1:
        N = list(N)
    if isinstance(N, list | tuple) and (n == 1 or not all(map(_is_row, N))):
        items = list(N)
    elif sp.issparse(N):
        items = [N]
    else:
        array = real_array(N, name)
        if array.ndim > 2:
            check_shape(array, name, (m or len(array), n, n))
        items = list(array) if array.ndim > 2 or (n == 1 and array.ndim == 1) else [array]
    if m is None:
        return items or [None]
    if len(items) != m:
        raise ValueError(
            f"{name} holds {len(items)} matrices, but B has shape {(n, m)}; expected {m}, one of "
            f"shape {(n, n)} for each input, with None for a zero matrix"
        )
    return items


def _is_row(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return not any(isinstance(entry, Iterable) for entry in item)
    return isinstance(item, np.ndarray) and item.ndim == 1


def read_statespace(sys: Any, name: str) -> Matrices:
    """The matrices of a continuous-time `StateSpace`, which may have no states."""
    if not sys.isctime():
        raise ValueError(f"{name} is discrete-time (dt = {sys.dt}); only continuous time works")
    zero = np.zeros((sys.nstates, sys.nstates))
    constants = np.zeros(sys.nstates), np.zeros(sys.noutputs)
    return Matrices(sys.A, (zero,) * sys.ninputs, sys.B, sys.C, sys.D, None, *constants)
