"""`map_inputs`, which builds a `MappedSS` from a system and formulas given as strings."""

from collections.abc import Mapping, Sequence
from typing import Any

import control as ct
import numpy as np

from .._arguments.names import check_labels
from ..formulas.input_map import InputMap
from ..formulas.parse import nearest
from .convert import as_system
from .mapped import MappedSS, System


def map_inputs(
    sys: System | ct.StateSpace,
    formulas: Mapping[str, str] | Sequence[str],
    inputs: str | Sequence[str],
    *,
    name: str | None = None,
) -> MappedSS:
    """Drive a bilinear system by formulas in new inputs.

    A formula has numbers, the new inputs' names, ``+ - * / **``, parentheses, ``pi``, ``sqrt``,
    ``exp``, ``log``, ``sin``, ``cos``, ``tanh``, ``abs``, ``min``, ``max`` and
    ``interp(x, [xs], [ys])``, which is constant beyond its ends. It may have 10,000 characters
    and 100 levels of operations. It is parsed, and never run as Python.

    Parameters
    ----------
    sys : BilinearSS, MappedSS or StateSpace
        The system. The formulas of a `MappedSS` are composed with the new ones.
    formulas : dict of str, or list of str
        The text for each input of `sys`, by name or in order. An input that the dict leaves out
        passes through, and must be among `inputs`.
    inputs : list of str
        The names of the new inputs, in order.
    name : str, optional
        The result's name.

    Returns
    -------
    MappedSS
        A system with the states and outputs of `sys`.

    Raises
    ------
    ValueError
        If a formula is outside the language; the message quotes it and names the fault.

    Examples
    --------
    >>> tank = cb.BilinearSS(-1, [-1, None], [[0, 1]], 1, inputs=["flow", "enthalpy"])
    >>> cb.map_inputs(tank, {"enthalpy": "flow * inlet"}, ["flow", "inlet"], name="rig")
    <MappedSS rig: 1 states, ['flow', 'inlet'] -> ['y[0]']>
    """
    sys, names = as_system(sys), _listed(inputs, "inputs", "a list of the new inputs' names")
    check_labels(names, "inputs", len(names))
    if not names:
        raise ValueError("inputs is empty; name at least one new input")
    if isinstance(formulas, Mapping):
        formulas = _in_order(formulas, sys.input_labels, names)
    texts = _listed(formulas, "formulas", "a dict or a list of texts, such as '2 * flow'")
    if len(texts) != sys.ninputs:
        raise ValueError(
            f"formulas has {len(texts)} entries; expected one for each of {sys.input_labels}"
        )
    input_map = InputMap(texts, names)
    if sys._input_map is not None:
        input_map = sys._input_map.after(input_map)
    name = sys.name + "$mapped" if name is None else name
    return MappedSS(sys._bilinear, input_map, **sys._labels() | {"name": name, "inputs": names})


def _listed(texts: Any, name: str, expected: str) -> list[str]:
    """Read one string or a sequence of strings as a list. A set is refused, as it has no order."""
    items = list(texts) if isinstance(texts, list | tuple | np.ndarray) else [texts]
    for item in items:
        if not isinstance(item, str):
            raise TypeError(f"{name} must be {expected}, but holds {item!r:.60}")
    return list(map(str, items))


def _in_order(formulas: Mapping[str, str], labels: list[str], names: list[str]) -> list[str]:
    """The formula for each of the system's input `labels`, in order.

    An input that has no formula passes through, and must be among the new inputs' `names`.
    """
    for key in formulas:
        if key not in labels:
            raise ValueError(
                f"formulas has the key {key!r:.60}, which is no input of sys; the nearest is "
                f"{nearest(str(key), labels)!r}"
            )
    for label in labels:
        if label not in formulas and label not in names:
            raise ValueError(
                f"the input {label!r} of sys has no formula; give it one, or list it in inputs, "
                "so that it passes through"
            )
    return [formulas.get(label, label) for label in labels]
