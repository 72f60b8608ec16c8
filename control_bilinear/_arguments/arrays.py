"""Conversion of array-like and sparse arguments to validated float64."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._linalg.matrices import Array, Matrix
from .._runtime.memory import require_memory

#: Types that are refused in an object array. `complex` would silently convert some, such as '1'.
_NON_NUMERIC_TYPES = type(None), str, np.timedelta64, np.datetime64


def real_array(value: Any, name: str, finite: bool = True) -> Array:
    """Return a float64 copy of `value`, dense and C-ordered, of any shape."""
    if sp.issparse(value):
        require_memory(8 * np.prod(value.shape, dtype=float), f"{name}, dense,", "Check its shape.")
        value = value.toarray()
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them in")
    try:
        array = np.asarray(value)
        if array.dtype == object and not any(isinstance(v, _NON_NUMERIC_TYPES) for v in array.flat):
            array = np.array([complex(v) for v in array.flat]).reshape(array.shape)
            array = array if array.imag.any() else array.real
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    except TypeError:
        array = np.array(None)
    if array.dtype.kind == "c":
        raise ValueError(f"{name} is complex; only real models and signals are supported")
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {type(value).__name__} {value!r:.40}")
    array = np.array(array, dtype=float, order="C")
    if finite and not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinity; every entry must be finite")
    return array


def real_matrix(value: Any, name: str) -> Matrix:
    """Like `real_array`, but a sparse matrix stays sparse, as canonical CSC."""
    if not sp.issparse(value) or value.ndim != 2:
        return np.atleast_2d(real_array(value, name))
    require_memory(200 * max(value.shape), f"{name} of shape {value.shape}", "Check its shape.")
    entries = sp.coo_array(value)
    # The entries are converted before duplicates are summed, which could overflow an integer.
    matrix = sp.csc_array((real_array(entries.data, name), entries.coords), shape=entries.shape)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if max(matrix.nnz, *matrix.shape) < 2**31:  # SuperLU and csgraph take 32-bit indices
        matrix.indices = matrix.indices.astype(np.int32)
        matrix.indptr = matrix.indptr.astype(np.int32)
    return matrix


def real_vector(value: Any, name: str, size: int) -> Array:
    """Return a float64 vector of shape (size,). A single number is repeated for every entry."""
    vector = real_array(value, name)
    if vector.ndim == 0:
        return np.full(size, float(vector))
    if vector.size != size or max(vector.shape) != size:
        raise ValueError(f"{name} has shape {vector.shape}; expected ({size},) or one number")
    return vector.ravel()


def check_shape(matrix: Matrix, name: str, shape: tuple[int, ...]) -> Matrix:
    """Return `matrix` unchanged, or raise a ValueError if it does not have the given shape."""
    if matrix.shape != shape:
        raise ValueError(f"{name} has shape {matrix.shape}; expected {shape}")
    return matrix


def read_states(value: Any, name: str, size: int) -> Array:
    """Return one state of shape (size,), or k states as the columns of an array (size, k).

    A single number gives one state with that value in every entry.
    """
    states = real_array(value, name)
    states = states if states.ndim else np.full(size, states)
    if states.ndim > 2 or len(states) != size or not states.size:
        raise ValueError(f"{name} has shape {states.shape}; expected ({size},) or ({size}, k)")
    return states


def refuse_ragged(value: Any, name: str) -> None:
    """Raise a ValueError with advice if a nested list holds runs of different lengths."""

    def lengths(part: Any) -> set[int]:
        if not isinstance(part, list | tuple):
            return set(getattr(part, "shape", ())[-1:])
        nested = [each for each in (*part[:1], *part[-1:]) if np.iterable(each)]
        return set().union(*map(lengths, part)) if nested else {len(part)}

    if len(found := lengths(value)) > 1:
        raise ValueError(
            f"the runs in {name} differ in length, with {min(found)} to {max(found)} samples. Give "
            "all on one vector of times: cut them to the shortest, or hold the last value of the "
            "shorter ones, as np.pad(u, (0, missing), 'edge') does."
        )
