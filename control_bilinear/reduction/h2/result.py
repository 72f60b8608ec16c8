"""Conversion of a method's `Outcome` into the returned system, with its report and warnings."""

import math
from typing import NamedTuple

import numpy as np

from ..._linalg.matrices import Array, freeze
from ...equation.error import Candidate
from ...errors import warn
from ...intervals import describe
from ...solvers.base import Solution
from ...system.bilinear import BilinearSS
from ...system.matrices import Matrices
from ..cautions import warn_lost_starts, warn_unconverged
from ..report import Optimality, ReductionReport
from ..request import Request, reduced_system
from ..task import Outcome
from .bases import Bases
from .deviations import Deviations

#: Relative H2 error below which a model is as good as exact, so that no warning is given if the
#: computed error is lost to cancellation.
_NEGLIGIBLE_ERROR = 1e-6


class Reduced(NamedTuple):
    """A method's outcome and its H2 error (`result`), with the problem that the method solved."""

    problem: Deviations
    solution: Solution
    #: The input scale of the original inputs, as given by the caller or chosen automatically.
    input_scale: float | Array | None
    outcome: Outcome
    result: Candidate
    #: Like `result`, but for the plant's own outputs only, without any that were added to make the
    #: initial states observable.
    measured: Candidate
    bases: Bases
    warn_unstable: bool


def finish(sys: BilinearSS, request: Request, reduced: Reduced) -> BilinearSS:
    """Build the reduced system in the plant's units, attach its report, and give any warnings."""
    rom, method, result = _system(sys, request, reduced), request.method, reduced.result
    rom.reduction = report = _report(request, reduced)
    subject = f"method {method!r} at order {rom.nstates}"
    if reduced.outcome.converged is False:
        warn_unconverged(
            subject, reduced.outcome.shortfall, f"relative error is {report.relative_error:.3g}"
        )
    if reduced.warn_unstable and not report.stable:
        warn(
            f"{subject} gave an unstable model, with a pole at real part {result.abscissa:.3g}. "
            "Use method='optimal', which keeps it stable, or another order."
        )
    elif math.isinf(result.error):
        warn(
            f"{subject} gave a model with no finite error on {describe(report.interval)}: it is "
            "unstable or its series diverges. Use method='optimal', or another order."
        )
    _warn_of_rounding(subject, result)
    warn_lost_starts(report, request.starts)
    return rom


def _warn_of_rounding(subject: str, result: Candidate) -> None:
    """Warn if rounding errors dominate the reduced model or its reported error."""
    plant, where = result.plant, describe(result.plant.spec.interval)
    if plant.is_lost:
        warn(
            f"the plant's response on {where} is lost in rounding, so the Hankel values, the model "
            f"of {subject} and its error may all be noise. Choose an interval on which the outputs "
            "see more of the inputs."
        )
    elif result.is_lost:
        if result.error > _NEGLIGIBLE_ERROR * plant.norm:
            warn(
                f"the error of {subject} on {where} is lost in rounding: the relative error "
                f"{result.error / plant.norm:.2g} is only an upper estimate. A lower order may do "
                "as well."
            )
    elif plant.balancing.hsv[result.order - 1] <= plant.hsv_floor:
        resolved = int((plant.balancing.hsv > plant.hsv_floor).sum())
        warn(
            f"{subject} keeps Hankel values that are at the rounding level on {where}, so rounding "
            f"chose its last states. Lower the order to {resolved}, or widen the interval."
        )


def _system(sys: BilinearSS, request: Request, reduced: Reduced) -> BilinearSS:
    """Build the reduced system, with the input scale and the added inputs and outputs undone."""
    problem, model, spec = reduced.problem, reduced.outcome.model, reduced.result.plant.spec
    scales = spec.scales(model.B.shape[1])
    N = {k: Nk / scales[k] for k, Nk in zip(problem.dynamics.inputs, model.N.stack, strict=True)}
    feedthrough = np.zeros((len(model.C), len(scales))) + reduced.outcome.feedthrough
    C = model.C[: sys.noutputs]
    B, starts, drift = problem.split(model.B, spec)
    D, _, offset = problem.split(feedthrough[: sys.noutputs], spec)
    offset = offset + sys.offset + (0 if problem.centre is None else sys.C @ problem.centre)
    stack = tuple(N.get(k, 0 * model.A) for k in range(sys.ninputs))
    matrices = Matrices(model.A, stack, B, C, sys.D + D, None, drift, offset)
    # Without `initial_states`, runs start from the plant's zero state. Shift the model's
    # coordinates so that its own zero state corresponds to that.
    if request.starts is None and starts.size:
        matrices = matrices.about(starts[:, 0])
    return reduced_system(sys, matrices, request)


def _report(request: Request, reduced: Reduced) -> ReductionReport:
    problem, solution, input_scale, outcome, result, measured, (V, W, _), _ = reduced
    plant, defined = result.plant, math.isfinite(result.squared)
    history = None
    if outcome.history:
        errors = [result.error_from(J) if math.inf > J else math.nan for J in outcome.history]
        history = freeze(np.array(errors))
    factors = None
    if request.method in ("pseudo", "optimal"):
        hsv, right, left = result.balancing
        X, Y = result.bases()
        P = solution.lift(X @ right * np.sqrt(hsv))
        Q = solution.lift(Y @ left * np.sqrt(hsv), adjoint=True)
        factors = freeze(P.T.copy()), freeze(Q.T.copy())
    mass, origin = problem.dynamics.mass, None if request.starts is None else problem.centre
    return ReductionReport(
        method=request.method,
        interval=plant.spec.interval,
        terms=plant.spec.terms,
        input_scale=input_scale,
        error=measured.error,
        relative_error=measured.error / measured.plant.norm,
        converged=outcome.converged if solution.settled else False,
        iterations=None if history is None else len(history) - 1,
        history=history,
        stable=result.abscissa < 0,
        at_margin=outcome.at_margin,
        optimality=Optimality(*map(float, result.residuals() if defined else [math.nan] * 4)),
        hsv=freeze(plant.balancing.hsv.copy()),
        V=freeze(V),
        W=freeze(W),
        gramian_factors=factors,
        origin=freeze(origin.copy()) if origin is not None and origin.any() else None,
        projector=None if mass.E is None else freeze(mass.times(W, adjoint=True).T.copy()),
    )
