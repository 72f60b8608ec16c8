"""Arithmetic and indexing: which operands keep a system bilinear, and which names it keeps."""

import numbers
from typing import Any

import control as ct
import numpy as np

from .._arguments.arrays import real_array
from . import algebra
from .base import BilinearBase
from .derived import derived_name
from .matrices import Matrices, read_statespace

_OPERANDS: tuple[type[Any], ...] = (ct.InputOutputSystem, np.ndarray, numbers.Number)


class Operators(BilinearBase):
    """The operators of a bilinear system. Those that would not give one go to python-control."""

    @staticmethod
    def _of(matrices: Matrices, **names: Any) -> Any:
        """The public system with these matrices."""
        raise NotImplementedError

    def _with(self, matrices: Matrices, *kept: str) -> Any:
        """A system with other matrices that keeps some of this one's signal names."""
        return self._of(matrices, **{kind: getattr(self, kind[:-1] + "_labels") for kind in kept})

    def __getitem__(self, key: Any) -> Any:
        (rows, outputs), (columns, inputs) = read_index(self, key)
        return self._of(
            algebra.selected(self._matrices, rows, columns),
            name=derived_name(self, "indexed"),
            inputs=inputs,
            outputs=outputs,
            states=self.state_labels,
        )

    def __neg__(self) -> Any:
        return self.__rmul__(-1)

    def __add__(self, other: Any) -> Any:
        if isinstance(other, numbers.Number):
            other = np.full(self.shape, other)
        term = _operand(other, self.noutputs)
        if term is None:
            return super().__add__(other)
        return self._with(algebra.parallel(self._matrices, term), "inputs", "outputs")

    def __radd__(self, other: Any) -> Any:
        return self.__add__(other)

    def __sub__(self, other: Any) -> Any:
        return self + -other if isinstance(other, _OPERANDS) else NotImplemented

    def __rsub__(self, other: Any) -> Any:
        return (-self).__add__(other)

    def __mul__(self, other: Any) -> Any:
        first = _operand(other, self.ninputs)
        if first is None or len(first.B):
            return super().__mul__(other)
        kept = ["inputs"] if _only_scales(other, first.D) else []
        return self._with(algebra.after_gain(self._matrices, first.D), "outputs", *kept)

    def __rmul__(self, other: Any) -> Any:
        last = None if isinstance(other, BilinearBase) else _operand(other, self.noutputs)
        if last is None:
            return super().__rmul__(other)
        kept = ["outputs"] if _only_scales(other, last.D) else []
        return self._with(algebra.filtered(self._matrices, last), "inputs", *kept)


def _operand(other: Any, size: int) -> Matrices | None:
    """The matrices of a bilinear or linear system or a gain; None for anything else."""
    if isinstance(other, BilinearBase):
        return other._matrices
    if isinstance(other, ct.StateSpace | ct.TransferFunction):
        return read_statespace(ct.ss(other), "the other system")
    if isinstance(other, numbers.Number | np.ndarray):
        gain = real_array(other, "the gain")
        return algebra.static(gain * np.eye(size) if gain.ndim == 0 else np.atleast_2d(gain))
    return None


def _only_scales(other: Any, gain: np.ndarray) -> bool:
    """Whether the operand is a number or a diagonal matrix, so that each signal stays itself."""
    is_system = isinstance(other, ct.InputOutputSystem)
    return not is_system and np.array_equal(gain, np.diag(gain.diagonal()))


def read_index(sys: ct.InputOutputSystem, key: Any) -> list[tuple[list[int], list[str] | None]]:
    """The outputs and the inputs that sys[key] picks, as `_chosen` gives them."""
    if not isinstance(key, tuple) or len(key) != 2:
        raise TypeError("index a system as sys[outputs, inputs], with : for all of either")
    return [
        _chosen(key[0], sys.output_labels, "output"),
        _chosen(key[1], sys.input_labels, "input"),
    ]


def _chosen(key: Any, labels: list[str], kind: str) -> tuple[list[int], list[str] | None]:
    """The numbers and names of the signals that `key` picks; no names if one repeats."""

    def number(item: Any) -> int:
        if isinstance(item, str):
            if item not in labels:
                raise ValueError(f"unknown {kind} name {item!r}; choose from {labels!s:.200}")
            return labels.index(item)
        if isinstance(item, bool) or not isinstance(item, numbers.Integral):
            raise TypeError(f"pick an {kind} by its number or name, not by {item!r:.40}")
        if not -len(labels) <= int(item) < len(labels):
            raise IndexError(f"there is no {kind} {item}; the system has {len(labels)}")
        return int(item) % len(labels)

    if isinstance(key, slice):
        key = range(len(labels))[key]
    picked = list(map(number, key if np.iterable(key) and not isinstance(key, str) else [key]))
    if not picked:
        raise ValueError(f"the index picks no {kind}; a system needs at least one")
    return picked, [labels[i] for i in picked] if len(set(picked)) == len(picked) else None
