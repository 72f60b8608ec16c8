"""What a first data set shows about its scenario: inputs that do nothing, and modes too fast."""

from dataclasses import replace

import numpy as np

from ..._linalg.matrices import Array
from ...simulation.projected.compression import Projection
from ...stepping.exponential import expm1
from ...stepping.model import Model, frozen
from ...system.bilinear import BilinearSS
from .pair import whole_model
from .plant_data import PlantData
from .scenario import BURST_RATIO, MOST_BURSTS, Scenario

#: An input is idle if holding it changes the outputs by less than this share of their variation.
_IDLE = 1e-10
#: One that moves by this share of its size may be rounded to single precision, and may do more.
_NARROW, _NARROW_IDLE = 1e-6, 1e-5
#: Only an input whose terms are below this share of the others' is worth a simulation.
_SMALL_TERMS = 1e-4
#: The runs that show an input's effect, and the states at which its jumps are tried.
_RUNS = 8


def idle_inputs(sys: BilinearSS, source: PlantData, reference: Projection) -> dict[int, float]:
    """The inputs that are zero or constant but for rounding, with those values.

    The fit scales each input to [-1, 1], and would give these gains of any size.
    """
    scaling, held = source.scenario.derived, source.data.training.held
    held, starts = held.some(np.arange(len(held.starts))[:_RUNS]), source.plant.starts
    whole = whole_model(sys, scaling, starts + source.origin, reference.dynamics)

    def outputs(model: Model) -> Array:
        return held.respond(model)[0] @ model.C.T + held.w @ model.H.T

    def effect(k: int, value: float) -> float:
        middle, half = scaling.middle.copy(), scaling.half.copy()
        middle[k], half[k] = value, 0
        fixed = replace(scaling, middle=middle, half=half)
        other = whole_model(sys, fixed, whole.starts, reference.dynamics)
        pairs = (whole.F, other.F), (whole.about(source.origin).G, other.about(source.origin).G)
        changes = [abs(ours - theirs).max() for ours, theirs in pairs]
        if not any(changes) or any(
            change > _SMALL_TERMS * abs(ours).max()
            for change, (ours, _) in zip(changes, pairs, strict=True)
        ):
            return np.inf
        misses = abs(outputs(whole) - outputs(other)).max((0, 1))
        return float((misses / source.spread)[~source.is_still].max())

    idle = {}
    for k, (middle, half) in enumerate(zip(scaling.middle, scaling.half, strict=True)):
        if (middle or half) and effect(k, 0) <= _IDLE:
            idle[k] = 0.0
        elif 0 < half <= _NARROW * abs(middle) and effect(k, middle) <= _NARROW_IDLE:
            idle[k] = float(middle)
    return idle


def with_fast_modes(scenario: Scenario, source: PlantData, tol: Array) -> Scenario:
    """The scenario with one more burst, if a jump moves an output within one step by near `tol`.

    The fit cannot tell such a mode from a faster one, but the worst input can.
    """
    plant, held, rates = source.plant, source.data.training.held, source.scenario.derived_rates
    h = scenario.horizon * scenario.spans[-1] * len(scenario.spans) / len(held.w)
    if not scenario.is_range or len(scenario.spans) > MOST_BURSTS or not (rates * h > 1).any():
        return scenario
    worst, q = np.zeros(len(tol)), held.bilinear
    for x, w in zip(source.states[-1, :_RUNS], held.w[-1], strict=False):
        pushes = plant.G[:, :-1] + np.pad(plant.F[1:] @ x, [(0, len(rates) - q), (0, 0)]).T
        step = expm1(h * np.hstack([frozen(plant.F, w), 2 * pushes[:, rates * h > 1]]))
        # The second difference of the step response leaves what the steps do not resolve.
        bend = step[:, : plant.order] @ step[:, plant.order :]
        worst = np.maximum(worst, abs(source.unmix @ plant.C @ bend).sum(1))
    if (worst <= tol).all():
        return scenario
    spans = np.append(scenario.spans, scenario.spans[-1] / BURST_RATIO)
    return replace(scenario, spans=tuple(spans / spans.sum()))
