"""A bilinear system whose inputs are formulas in new ones."""

from __future__ import annotations

from typing import Any, TypeAlias

from .._arguments.names import check_labels, check_name
from ..formulas.input_map import InputMap
from .base import SystemBase
from .bilinear import BilinearSS
from .indexing import read_index


class MappedSS(SystemBase):
    r"""A `BilinearSS` whose inputs v are formulas in new inputs u. `map_inputs` makes one.

    .. math:: E \dot x = A x + \sum_k v_k(u) N_k x + B v(u) + \text{drift}, \qquad
              y = C x + D v(u) + \text{offset}

    ``sys[outputs, inputs]`` picks signals; the new inputs left out are zero. Sums and products
    give python-control's `InterconnectedSystem`.

    Attributes
    ----------
    reduction : ReductionReport or None
        The report of the reduction, if `bilinear_reduce` made this system.

    Examples
    --------
    >>> heater = cb.map_inputs(cb.BilinearSS(-1, 0, 1, 1), ["volts**2 / 12"], ["volts"])
    >>> heater.formulas
    {'u[0]': 'volts**2 / 12'}
    """

    _input_map: InputMap
    _kind = "MappedSS"

    def __init__(self, bilinear: BilinearSS, formulas: InputMap, **names: Any) -> None:
        if not isinstance(formulas, InputMap):
            raise TypeError("make a MappedSS with map_inputs(sys, formulas, inputs)")
        self._system, self._input_map = bilinear, formulas
        labels = bilinear._labels() | {"inputs": list(formulas.names)}
        for kind, own in labels.items():
            size = own if isinstance(own, int) else len(own)
            labels[kind] = check_labels(names.get(kind, own), kind, size)
        super().__init__(name=check_name(names.get("name")) or bilinear.name + "$mapped", **labels)

    @property
    def bilinear(self) -> BilinearSS:
        """The system that the formulas drive."""
        return self._system

    _bilinear = bilinear

    @property
    def formulas(self) -> dict[str, str]:
        """The formula of each input of `bilinear`; an input that passes through has its name."""
        return self._formula_texts()

    def __getitem__(self, key: Any) -> MappedSS:
        rows, columns, names = read_index(self, key)
        inputs = names["inputs"] or [f"u[{k}]" for k in range(len(columns))]
        texts = (
            " + ".join(name for name, j in zip(inputs, columns, strict=True) if j == k) or "(0)"
            for k in range(self.ninputs)
        )
        formulas = self._input_map.after(InputMap(texts, inputs))
        return MappedSS(self._system[rows, :], formulas, **names)


System: TypeAlias = BilinearSS | MappedSS


def have_same_formulas(first: Any, second: System) -> bool:
    """Whether two systems apply the same formulas v(u), or both none, whatever the inputs' names.

    The systems must have the same number of inputs.
    """
    names = [f"u[{k}]" for k in range(first.ninputs)]
    ours, theirs = (
        each._input_map and list(each._input_map.substituted(names, names))
        for each in (first, second)
    )
    return ours == theirs
