"""Exceptions and warnings."""

import contextlib
import inspect
import os
import re
import sys
import warnings
from collections.abc import Iterator

import numpy as np

_PACKAGE = os.path.dirname(__file__) + os.sep
#: Words that mark a `LinAlgError` of NumPy as a shape mismatch, and not a numerical failure.
_SHAPE_ERROR_WORDS = re.compile("dimension|square|shape|empty")


class BilinearError(RuntimeError):
    """Base class of the errors that a valid call can end in."""


class UnstableSystemError(BilinearError):
    """A pole rules out the Gramians on this interval, or a simulated response blew up.

    Attributes
    ----------
    pole : complex or None
        The pole at fault, if one is known.
    """

    def __init__(self, message: str, pole: complex | None = None) -> None:
        super().__init__(message)
        self.pole = pole


class DivergentSeriesError(BilinearError):
    """The Volterra series of the Gramians diverges.

    Attributes
    ----------
    radius : float
        The spectral radius of the series, 1 or more.
    """

    def __init__(self, message: str, radius: float = float("nan")) -> None:
        super().__init__(message)
        self.radius = radius


class ConvergenceError(BilinearError):
    """A computation could not reach the accuracy that its result needs."""


class TooLargeError(BilinearError, ValueError, MemoryError):
    """A request would not fit in this machine's memory."""


class BilinearWarning(UserWarning):
    """A result is valid, but probably not what the caller expects."""


class ConvergenceWarning(BilinearWarning):
    """An iteration stopped before it converged."""


def warn(message: str, category: type[Warning] = BilinearWarning) -> None:
    """Issue a warning that points at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") == "contextlib"
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def breakdowns() -> tuple[type[Exception], ...]:
    """The exception types that mean a numerical failure, for use as ``except breakdowns():``.

    A trial model in an iteration may be singular, overflow or fail to converge, and can then be
    skipped. NumPy also raises `LinAlgError` for mismatched shapes, which is a bug. If the exception
    being handled is such an error, or a lack of memory, the result is empty, so that the exception
    reaches the caller.
    """
    error = sys.exception()
    is_misuse = isinstance(error, np.linalg.LinAlgError) and _SHAPE_ERROR_WORDS.search(str(error))
    if is_misuse or isinstance(error, MemoryError):
        return ()
    return BilinearError, np.linalg.LinAlgError


@contextlib.contextmanager
def unless_it_breaks_down() -> Iterator[None]:
    """Leave the ``with`` block silently on a numerical failure, as `breakdowns` defines it."""
    try:
        yield
    except breakdowns():
        return
