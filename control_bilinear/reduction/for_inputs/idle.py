"""Finds idle inputs, which are zero or constant up to rounding, and holds them fixed.

A model's inputs are scaled to [-1, 1]. That would amplify the rounding noise of such an input, and
a fit could give it an arbitrarily large gain.
"""

from dataclasses import replace

import numpy as np

from .reference import Reference

#: An input is fixed at 0 if that changes the outputs by at most 1e-10 of their variation.
_MAX_ZEROING_EFFECT = 1e-10
#: Largest half-width of an input's range, relative to its middle, that may be mere rounding to
#: single precision.
_ROUNDING_WIDTH = 1e-6
#: An input with a range as narrow as rounding is fixed at its middle if that changes the outputs by
#: at most 1e-5 of their variation.
_MAX_ROUNDING_EFFECT = 1e-5
#: Largest relative change of the model's matrices F and G for which the effect of fixing an input
#: is simulated. An input that changes them more is not idle.
_MAX_MATRIX_CHANGE = 1e-4


def without_idle_inputs(reference: Reference) -> Reference:
    """The reference, with its idle inputs held constant in the scenario."""
    scenario, whole = reference.scenario, reference.model
    scaling, idle = scenario.derived, {}

    def effect(k: int, value: float) -> float:
        """The simulated error from fixing input k at `value`; inf if it is not worth simulating."""
        middle, half = scaling.middle.copy(), scaling.half.copy()
        middle[k], half[k] = value, 0
        fixed = replace(scenario, derived=replace(scaling, middle=middle, half=half))
        other = replace(reference, scenario=fixed).model
        pairs = (whole.F, other.F), (whole.G, other.G)
        changes = np.array([abs(ours - theirs).max() for ours, theirs in pairs])
        limits = [_MAX_MATRIX_CHANGE * abs(M).max() for M, _ in pairs]
        if not changes.any() or (changes > limits).any():
            return np.inf
        return float(reference.probes.errors(other).max())

    for k, (middle, half) in enumerate(zip(scaling.middle, scaling.half, strict=True)):
        if (middle or half) and effect(k, 0) <= _MAX_ZEROING_EFFECT:
            idle[k] = 0.0
        elif (
            0 < half <= _ROUNDING_WIDTH * abs(middle) and effect(k, middle) <= _MAX_ROUNDING_EFFECT
        ):
            idle[k] = float(middle)
    return replace(reference, scenario=scenario.fixing(idle)) if idle else reference
