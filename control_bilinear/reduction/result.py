"""From a method's outcome to the caller's model, with its report and its warnings."""

import math

import numpy as np

from .._linalg.matrices import Array, biorthogonal, freeze
from ..equation.error import Candidate
from ..errors import ConvergenceWarning, warn
from ..intervals import describe
from ..solvers.base import Solution
from ..system.bilinear import BilinearSS
from .report import Optimality, ReductionReport
from .task import Outcome


def finish(
    sys: BilinearSS,
    inputs: tuple[int, ...],
    solution: Solution,
    method: str,
    outcome: Outcome,
    result: Candidate,
    name: str | None,
    warn_unstable: bool,
) -> BilinearSS:
    """The reduced system in the original inputs, carrying its report."""
    model, scales = outcome.model, result.plant.spec.scales(sys.ninputs)
    N = dict(zip(inputs, model.N.stack, strict=True))
    rom = BilinearSS(
        model.A,
        [N[k] / scale if k in N else None for k, scale in enumerate(scales)],
        model.B / scales,
        model.C,
        sys.D + outcome.feedthrough / scales,
        name=name,
        inputs=sys.input_labels,
        outputs=sys.output_labels,
    )
    rom.reduction = report = _report(solution, method, outcome, result)
    subject = f"method {method!r} at order {model.order}"
    if outcome.converged is False:
        warn(
            f"{subject} did not converge in {report.iterations} iterations; returning its best "
            f"iterate, with the relative error {report.relative_error:.3g}. Raise max_iter or tol"
            + ("." if method == "optimal" else ", or use method='optimal'."),
            ConvergenceWarning,
        )
    if warn_unstable and not report.stable:
        warn(
            f"{subject} gave an unstable model, with a pole at real part {result.abscissa:.3g}. "
            "Use method='optimal', which keeps it stable, or another order."
        )
    elif math.isinf(result.error):
        warn(
            f"{subject} gave a model with no finite error on {describe(report.interval)}: it is "
            "unstable or its series diverges. Use method='optimal', or another order."
        )
    return rom


def _report(
    solution: Solution, method: str, outcome: Outcome, result: Candidate
) -> ReductionReport:
    plant, defined = result.plant, math.isfinite(result.squared)
    history = None
    if outcome.history:
        errors = [result.error_from(J) if math.inf > J else math.nan for J in outcome.history]
        history = freeze(np.array(errors))
    factors = None
    if method in ("pseudo", "optimal"):
        hsv, V, W = result.balancing
        X, Y = result.bases()
        P, Q = (
            solution.lift(X @ V * np.sqrt(hsv)),
            solution.lift(Y @ W * np.sqrt(hsv), adjoint=True),
        )
        factors = freeze(P.T.copy()), freeze(Q.T.copy())
    V, W = _bases(outcome, result)
    return ReductionReport(
        method=method,
        interval=plant.spec.interval,
        terms=plant.spec.terms,
        input_scale=plant.spec.input_scale,
        error=result.error,
        relative_error=result.error / plant.norm,
        converged=outcome.converged if solution.settled else False,
        iterations=None if history is None else len(history) - 1,
        history=history,
        stable=result.abscissa < 0,
        at_margin=outcome.at_margin,
        optimality=Optimality(*map(float, result.residuals() if defined else [math.nan] * 4)),
        hsv=freeze(plant.balancing.hsv.copy()),
        V=freeze(solution.lift(V)),
        W=freeze(solution.lift(W, adjoint=True)),
        gramian_factors=factors,
    )


def _bases(outcome: Outcome, result: Candidate) -> tuple[Array, Array]:
    if outcome.bases is not None:
        return outcome.bases
    if math.isfinite(result.squared):
        V, W = result.bases()
    else:  # there are no cross Gramians; residualization keeps the balanced states
        V, W = (M[:, : outcome.model.order] for M in result.plant.balancing[1:])
    return V, biorthogonal(W, V, exactly=False)
