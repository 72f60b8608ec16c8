"""Turns a method's `Model` into the system that the caller gets, with its report and warnings."""

import numpy as np

from ..._linalg.matrices import Array, freeze
from ...errors import ConvergenceWarning, warn
from ...stability.cycles import Cycle
from ...system.mapped import MappedSS, System
from ...system.nonlinear import Plant
from ...system.provenance import REDUCED
from ..cautions import warn_lost_starts, warn_unconverged
from ..report import ReductionReport
from ..request import Request, name_reduced, reduced_system
from .methods import Reduced
from .nonlinear_data import NonlinearData
from .reference import Reference
from .scenario import Scenario
from .state_maps import state_maps
from .translate import in_plant_units


def finish(
    plant: Plant, known: Reference | NonlinearData, reduced: Reduced, request: Request
) -> System:
    """The reduced system in the plant's units, with a report that lacks the measured errors."""
    (result, unstable_at, spec), scenario, scales = reduced[:3], known.scenario, None
    model = result.model.about(result.model.starts[0]) if scenario.from_rest else result.model
    inner = plant._bilinear if isinstance(plant, MappedSS) else plant
    matrices = in_plant_units(model, scenario.derived, known.feedthrough)
    rom: System = reduced_system(inner, matrices, request)
    if isinstance(plant, MappedSS):
        rom.name = inner.name + REDUCED
        rom = MappedSS(rom._bilinear, plant._input_map, **plant._labels() | {"states": model.order})
        name_reduced(rom, plant, request)
    if spec is not None:  # An input that is held constant gets the input scale 0.
        to_u = scenario.derived.to_u[:, :-1]
        scales = to_u @ np.asarray(spec.input_scale)[: to_u.shape[1]]
    rom.reduction = ReductionReport(
        method=request.method,
        interval=request.spec.interval,
        terms=None if spec is None else spec.terms,
        input_scale=scales,
        error=None,
        relative_error=None,
        converged=False if isinstance(known, Reference) and not known.settled else result.converged,
        iterations=result.iterations,
        history=None if result.history is None else freeze(result.history),
        stable=bool(np.linalg.eigvals(model.F[0]).real.max() < 0),
        at_margin=result.at_margin,
        optimality=None,
        hsv=None,
        gramian_factors=None,
        inputs=scenario.inputs,
        horizon=scenario.horizon,
        initial_states=freeze(scenario.starts.T.copy()),
        output_labels=tuple(plant.output_labels),
        from_recordings=bool(scenario.recordings.count),
        stable_in_range=unstable_at is None,
        stable_switching=reduced.switching.stable,
        **state_maps(known, model),
    )
    return rom


def warn_of_plant(
    sys: Plant, spread: Array, reference: Reference | None, order: int, rank: int
) -> None:
    """Issue the warnings that apply to all models of one call."""
    if len(still := np.flatnonzero(spread == 0)):
        names = ", ".join(sys.output_labels[k] for k in still[:3]) + ", ..." * (len(still) > 3)
        warn(
            f"the output {names} never moves under these inputs, so the model holds it constant, "
            "and its error does not count. Check C and the range, or drop it with sys[outputs, :]."
        )
    if reference and not reference.settled:
        warn(
            f"the compression did not settle: its error is about {reference.error:.1e}. "
            "Give the inputs a bandwidth, shorten the window, or use solver='dense'.",
            ConvergenceWarning,
        )
    if order > rank:
        warn(
            f"order {order} is above the plant's numerical rank for these inputs; returning the "
            f"minimal model, of order {rank}"
        )


def warn_of_model(rom: System, scenario: Scenario, reduced: Reduced, request: Request) -> None:
    """Warn if one model is unconverged, unstable or useless, or misses an initial state."""
    report = rom.reduction
    subject = f"method {request.method!r} at order {rom.nstates}"
    if reduced.result.converged is False:
        figure = f"simulated error is {report.simulated_error:.3g}"
        warn_unconverged(subject, reduced.result.shortfall, figure)
    if request.keep_stable and reduced.unstable_at is not None:
        u = scenario.scaling.unscaled(reduced.unstable_at)
        warn(
            f"{subject} gave a model that is unstable at u = {u}, where the plant is stable. "
            "Use method='optimal', which keeps it so, or another order."
        )
    elif request.keep_stable and (cycle := reduced.switching.cycle) is not None:
        remedy = "Use method='optimal', which prevents that unless the plant grows too"
        if request.method == "optimal":
            remedy = (
                "The plant was found to grow too. Narrow the range, or give the inputs a bandwidth"
            )
        warn(
            f"{subject} gave a model that grows as exp({cycle.rate:.3g} t) "
            f"{_described(cycle, scenario, rom.input_labels)}. {remedy}; "
            "keep_stable=False accepts the growth."
        )
    if report.simulated_error >= 1:
        remedy = "Raise the order" + ", or use method='optimal'" * (request.method != "optimal")
        warn(
            f"{subject} gave a model that is worse than a constant: its simulated error is "
            f"{report.simulated_error:.0%} of an output's variation. {remedy}."
        )
    if not scenario.from_rest:
        warn_lost_starts(report, scenario.starts.T)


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


def _listed(values: Array) -> str:
    return ", ".join(f"{value:.4g}" for value in values)
