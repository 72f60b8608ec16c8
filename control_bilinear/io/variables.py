"""What the readers give: variables by name, where ``sys.A`` is the field A of a struct."""

import contextlib
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from .._linalg.matrices import Matrix
from .._runtime.memory import require_memory

#: The values are arrays, sparse arrays, strings, lists for cells, and `Unreadable`.
Variables: TypeAlias = dict[str, Any]


class Unreadable(NamedTuple):
    """A variable that could not be read. That is an error only if the model needs it."""

    error: Exception


@contextlib.contextmanager
def reading(kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into one ValueError."""
    try:
        yield
    except (PermissionError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(
            f"it is cut short, damaged or no {kind} ({type(error).__name__}: {error})"
        ) from error


def require_room(name: str, shape: Iterable[Any]) -> None:
    """Refuse a declared size before anything is allocated for it."""
    sizes = tuple(int(size) for size in shape)
    what = f"{name}, with the declared size {sizes},"
    require_memory(16 * float(math.prod(sizes)), what, "The file may be damaged.")


def compressed_columns(data: Any, rows: Any, starts: Any, shape: Iterable[Any]) -> Matrix:
    """A sparse matrix from stored arrays. Unchecked indices could crash SciPy."""
    indices = (np.ravel(part).astype(np.int64) for part in (rows, starts))
    matrix = sp.csc_array((np.ravel(data), *indices), shape=tuple(int(size) for size in shape))
    matrix.check_format(full_check=True)
    return matrix


def flattened(fields: dict[str, Any], prefix: str = "") -> Variables:
    """Replace nested dictionaries, which stand for structs, by dotted names."""
    variables: Variables = {}
    for name, value in fields.items():
        if isinstance(value, list) and len(value) == 1 and isinstance(value[0], dict):
            value = value[0]
        if isinstance(value, dict):
            variables |= flattened(value, f"{prefix}{name}.")
        else:
            variables[prefix + name] = value
    return variables
