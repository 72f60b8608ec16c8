"""A bilinear system whose inputs are formulas in new ones."""

from __future__ import annotations

from typing import Any, TypeAlias

import control as ct

from .._arguments.arrays import real_vector
from .._arguments.names import check_labels, check_name
from .._linalg.matrices import Array
from ..formulas.input_map import InputMap
from .base import SystemBase
from .bilinear import BilinearSS
from .derived import chained, derived_name, fed_through, linearized, padded_vector, read_point
from .operators import read_index
from .provenance import Provenance
from .sampled import require_hold, sampled


class MappedSS(SystemBase):
    r"""A `BilinearSS` whose inputs v are formulas in new inputs u. `map_inputs` makes one.

    .. math:: E \dot x = A x + \sum_k v_k(u) N_k x + B v(u) + \text{drift}, \qquad
              y = C x + D v(u) + \text{offset}

    ``sys[outputs, inputs]`` picks signals; the new inputs left out are zero. Sums and products
    give python-control's `InterconnectedSystem`.

    Attributes
    ----------
    reduction : ReductionReport or None
        The evidence, if `bilinear_reduce` made this system.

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
        self.reduction: Any = None
        labels = bilinear._labels() | {"inputs": list(formulas.names)}
        for kind, own in labels.items():
            labels[kind] = check_labels(names.get(kind, own), kind, len(own))
        name = check_name(names.get("name")) or bilinear.name + "$mapped"
        super().__init__(self._update, self._output, dt=0, name=name, **labels)
        self._provenance = Provenance(self.name)

    @property
    def bilinear(self) -> BilinearSS:
        """The system that the formulas drive."""
        return self._system

    _bilinear = bilinear

    @property
    def formulas(self) -> dict[str, str]:
        """The text for each input of `bilinear`, in order; its name if it passes through."""
        return self._formula_texts()

    def _update(self, t: float, x: Array, u: Array, params: Any) -> Array:
        return self._system._update(t, x, self._values(u), params)

    def _output(self, t: float, x: Array, u: Array, params: Any) -> Array:
        return self._system._output(t, x, fed_through(self._input_map, u, self._system.D), params)

    def __getitem__(self, key: Any) -> MappedSS:
        (rows, outputs), (columns, inputs) = read_index(self, key)
        names = inputs or [f"u[{k}]" for k in range(len(columns))]
        texts = (
            " + ".join(name for name, j in zip(names, columns, strict=True) if j == k) or "(0)"
            for k in range(self.ninputs)
        )
        formulas = self._input_map.after(InputMap(texts, names))
        labels = {"outputs": outputs, "states": self.state_labels}
        return MappedSS(
            self._system[rows, :], formulas, name=derived_name(self, "indexed"), **labels
        )

    def linearize(
        self,
        x0: Any,
        u0: Any = None,
        t: float = 0,
        params: dict[str, Any] | None = None,
        eps: float = 1e-6,
        copy_names: bool = False,
        **kwargs: Any,
    ) -> ct.StateSpace:
        """Linearize exactly, as `BilinearSS.linearize` does, in the new inputs.

        At a kink the slope is the mean of both sides, and at the end of a table it is the one
        inside. A slope that is not finite raises a `ValueError`.

        Examples
        --------
        >>> cb.map_inputs(cb.BilinearSS(-1, 0, 1, 1), ["v**2"], ["v"]).linearize(0, 3).B
        array([[6.]])
        """
        x, u = read_point(self, x0, u0, padded_vector)
        jacobians = chained(self._system._jacobians, self._input_map, x, u)
        return linearized(self, jacobians, copy_names, kwargs)

    def operating_point(self, u0: Any, x0: Any = None) -> ct.OperatingPoint:
        """Find the steady state, as `BilinearSS.operating_point` does, at constant new inputs.

        Examples
        --------
        >>> cb.map_inputs(cb.BilinearSS(-1, 0, 1, 1), ["v**2"], ["v"]).operating_point(3).outputs
        array([9.])
        """
        u = real_vector(u0, "u0", self.ninputs)
        try:
            point = self._system.operating_point(self._values(u), x0)
        except ValueError as error:
            error.add_note(f"The new inputs are {u}; the u0 of .bilinear is the formulas' values.")
            raise
        return ct.OperatingPoint(point.states, u, point.outputs)

    def sample(
        self,
        Ts: float,
        method: str = "zoh",
        alpha: None = None,
        prewarp_frequency: None = None,
        name: str | None = None,
        copy_names: bool = True,
        **kwargs: Any,
    ) -> ct.NonlinearIOSystem:
        """Return the exact discrete-time system, as `BilinearSS.sample` does, in the new inputs.

        Examples
        --------
        >>> step = cb.map_inputs(cb.BilinearSS(0, 0, 1, 1), ["v**2"], ["v"]).sample(0.5)
        >>> step.dynamics(0, [0], [3])
        array([4.5])
        """
        require_hold(method, alpha, prewarp_frequency)
        return sampled(self, Ts, name, copy_names, kwargs)


System: TypeAlias = BilinearSS | MappedSS


def have_same_formulas(first: System, second: System) -> bool:
    """Whether two systems with equally many inputs derive their bilinear inputs alike."""
    names = [f"u[{k}]" for k in range(first.ninputs)]
    ours, theirs = (
        each._input_map and list(each._input_map.substituted(names, names))
        for each in (first, second)
    )
    return ours == theirs
