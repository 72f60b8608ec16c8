"""The inputs that are zero or constant but for rounding.

A model's inputs are scaled to [-1, 1], so a fit would give these gains of any size.
"""

from dataclasses import replace

import numpy as np

from .reference import Reference

#: An input is idle if holding it changes the outputs by less than this fraction of their variation.
_IDLE = 1e-10
#: One that moves by the first fraction of its size may be rounded to single precision. It is idle
#: if it does less than the second.
_NARROW, _NARROW_IDLE = 1e-6, 1e-5
#: Only an input whose terms are below this fraction of the others' is worth a simulation.
_SMALL_TERMS = 1e-4


def without_idle_inputs(reference: Reference) -> Reference:
    """The reference for a scenario in which those inputs are fixed."""
    scenario, whole = reference.scenario, reference.model
    scaling, idle = scenario.derived, {}

    def effect(k: int, value: float) -> float:
        middle, half = scaling.middle.copy(), scaling.half.copy()
        middle[k], half[k] = value, 0
        fixed = replace(scenario, derived=replace(scaling, middle=middle, half=half))
        other = replace(reference, scenario=fixed).model
        pairs = (whole.F, other.F), (whole.G, other.G)
        changes = np.array([abs(ours - theirs).max() for ours, theirs in pairs])
        if not changes.any() or (changes > [_SMALL_TERMS * abs(M).max() for M, _ in pairs]).any():
            return np.inf
        return float(reference.probes.errors(other).max())

    for k, (middle, half) in enumerate(zip(scaling.middle, scaling.half, strict=True)):
        if (middle or half) and effect(k, 0) <= _IDLE:
            idle[k] = 0.0
        elif 0 < half <= _NARROW * abs(middle) and effect(k, middle) <= _NARROW_IDLE:
            idle[k] = float(middle)
    return replace(reference, scenario=scenario.fixing(idle)) if idle else reference
