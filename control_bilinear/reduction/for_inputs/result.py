"""From a method's model to the caller's, with its report and its warnings."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._linalg.matrices import freeze
from ...errors import ConvergenceWarning, warn
from ...simulation.projected.compression import Projection
from ...system.bilinear import BilinearSS
from ..cautions import warn_lost_starts, warn_unconverged
from ..report import ReductionReport
from ..request import Request
from .stability import poles_at
from .training import Training
from .translate import Found, state_maps, to_system
from .trial import Trial


def finish(
    sys: BilinearSS,
    training: Training,
    reference: Projection,
    reduced: Found,
    trial: Trial,
    request: Request,
) -> BilinearSS:
    """The reduced system in the plant's units, carrying its report."""
    scenario, model, spec = training.scenario, reduced.model, reduced.spec
    if scenario.from_rest:
        model = model.about(model.starts[0])
    rom = to_system(sys, training, model, request)
    V, W, origin = state_maps(training, model)
    W, scales = reference.lift(W, adjoint=True), None
    if spec is not None:  # a fixed input has no scale, and so gets 0
        scales = (
            scenario.ports.to_plant[:, :-1] @ np.asarray(spec.input_scale)[: len(scenario.rates)]
        )
    rom.reduction = ReductionReport(
        method=request.method,
        interval=request.spec.interval,
        terms=None if spec is None else spec.terms,
        input_scale=scales,
        error=None,
        relative_error=None,
        converged=reduced.converged if reference.settled else False,
        iterations=reduced.iterations,
        history=None if reduced.history is None else freeze(reduced.history),
        stable=bool(poles_at(model.F, training.margin.corners[:1]).real.max() < 0),
        at_margin=reduced.at_margin,
        optimality=None,
        hsv=None,
        V=freeze(reference.lift(V)),
        W=freeze(W),
        gramian_factors=None,
        inputs=scenario.inputs,
        horizon=scenario.horizon,
        stable_in_range=training.margin.thorough(model.order).unstable_point(model.F) is None,
        origin=freeze(reference.lift(origin[:, None])[:, 0]) if origin.any() else None,
        projector=None if sys.E is None else freeze(sys._mass.times(W, adjoint=True).T.copy()),
    )
    rom.reduction = replace(rom.reduction, simulated_error=trial.error(rom))
    return rom


def warn_of_plant(
    sys: BilinearSS, training: Training, reference: Projection, order: int, rank: int
) -> None:
    """Warn of what concerns all models of this call."""
    if len(still := np.flatnonzero(training.is_still)):
        names = ", ".join(sys.output_labels[k] for k in still[:3]) + ", ..." * (len(still) > 3)
        warn(
            f"the output {names} never moves under these inputs, so the model holds it constant, "
            "and its error does not count. Check C and the range, or drop it with sys[outputs, :]."
        )
    if not reference.settled:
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


def warn_of_model(rom: BilinearSS, training: Training, reduced: Found, request: Request) -> None:
    """Warn of what falls short in one model."""
    report, scenario = rom.reduction, training.scenario
    subject = f"method {request.method!r} at order {rom.nstates}"
    if reduced.converged is False:
        warn_unconverged(
            subject, reduced.shortfall, f"simulated error is {report.simulated_error:.3g}"
        )
    if request.keep_stable and not report.stable_in_range:
        point = training.margin.thorough(rom.nstates).unstable_point(reduced.model.F)
        assert point is not None
        warn(
            f"{subject} gave a model that is unstable at u = {scenario.ports.input_at(point)}, "
            "where the plant is stable. Use method='optimal', which keeps it so, or another order."
        )
    if not scenario.from_rest:
        warn_lost_starts(report, scenario.starts.T)
