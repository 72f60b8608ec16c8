"""The warning that a model grows under an input in its range."""

import numpy as np

from ...errors import warn
from ...stability.cycles import Cycle
from ...system.mapped import System
from ..request import Request
from .methods import Reduced
from .scenario import Scenario


def warn_of_growth(rom: System, scenario: Scenario, reduced: Reduced, request: Request) -> None:
    """Warn if an input was found under which the model's state grows exponentially.

    There is no warning with ``keep_stable=False``, or if the model is unstable at a constant input,
    which has a warning of its own.
    """
    cycle = reduced.switching.cycle
    if cycle is None or not request.keep_stable or reduced.unstable_at is not None:
        return
    remedy = "Use method='optimal', which prevents that unless the plant grows too"
    if request.method == "optimal":
        remedy = "The plant was found to grow too. Narrow the range, or give the inputs a bandwidth"
    warn(
        f"method {request.method!r} at order {rom.nstates} gave a model that grows as "
        f"exp({cycle.rate:.3g} t) {_described(cycle, scenario, rom.input_labels)}. {remedy}; "
        "keep_stable=False accepts the growth."
    )


def _described(cycle: Cycle, scenario: Scenario, labels: list[str]) -> str:
    """The periodic input `cycle` in words, with its values in the plant's units."""
    is_new = np.append(True, np.diff(cycle.points, axis=0).any(1))
    ramps = (scenario.rates > 0) & np.isfinite(scenario.rates)
    is_ramped = ramps[: cycle.points.shape[1]] & cycle.points.std(0).astype(bool)
    first = np.flatnonzero(is_new | is_ramped.any())
    inputs = scenario.scaling.moving[: cycle.points.shape[1]]
    u = scenario.scaling.unscaled(cycle.points[first])
    values = [f"{labels[k]} = {_listed(u[:, k] if np.ptp(u[:, k]) else u[:1, k])}" for k in inputs]
    if cycle.is_constant:
        return f"at {' and '.join(values) or 'any input'}"
    lengths = _listed(np.add.reduceat(cycle.lengths, first))
    how = ", with ramps between the middles of those times where there is a bandwidth"
    return f"if {' and '.join(values)} for {lengths} s, in turn" + how * bool(is_ramped.any())


def _listed(values: np.ndarray) -> str:
    return ", ".join(f"{value:.4g}" for value in values)
