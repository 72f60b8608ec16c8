"""What defines a norm: the interval, the number of Volterra terms and the input scale."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arguments.arrays import real_vector
from .._arguments.labelled import ordered
from .._arguments.scalars import count
from .._linalg.matrices import Array
from ..intervals import Interval, check_interval
from ..system.dynamics import Dynamics

#: Largest accepted value of `terms`. A larger one is likely a mistake: it gives the same result as
#: the full series, at a far higher cost.
_MAX_TERMS = 10_000


@dataclass(frozen=True)
class NormSpec:
    """The choice of an H2 norm: the checked arguments `interval`, `terms` and `input_scale`."""

    interval: Interval = None
    terms: int | None = None
    input_scale: float | Array | None = None

    @classmethod
    def read(cls, sys: Any, interval: Any, terms: Any, input_scale: Any) -> NormSpec:
        """Check the caller's arguments."""
        interval = check_interval(interval)
        if terms is not None and (terms := count(terms, "terms")) > _MAX_TERMS:
            raise ValueError(f"terms is {terms}; give at most {_MAX_TERMS}, or None for all")
        if input_scale is not None:
            if isinstance(input_scale, bool):
                raise TypeError("input_scale must be a number, or one number per input")
            input_scale = ordered(input_scale, sys.input_labels, "input_scale")
            scales = real_vector(input_scale, "input_scale", sys.ninputs)
            if not (scales > 0).all():
                raise ValueError(f"input_scale must be positive, not {input_scale}")
            input_scale = scales if np.ndim(input_scale) else float(scales[0])
        return cls(interval, terms, input_scale)

    def scales(self, ninputs: int) -> Array:
        """The scale of each input."""
        return np.full(ninputs, 1.0 if self.input_scale is None else self.input_scale)

    def factors(self, dynamics: Dynamics) -> tuple[Array, Array | float]:
        """The input scales as two sets of factors: one for each N_k, one for each column of B."""

        def of(inputs: tuple[int, ...]) -> Array:
            if isinstance(self.input_scale, np.ndarray):
                return self.input_scale[list(inputs)]
            return self.scales(len(inputs))

        return of(dynamics.inputs), 1.0 if dynamics.columns is None else of(dynamics.columns)
