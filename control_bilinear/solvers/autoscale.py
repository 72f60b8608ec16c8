"""The automatic choice of an input scale when none is given and the Volterra series diverges."""

from dataclasses import replace

from ..equation.gramians import SAFE_RADIUS, Gramians, safe_scale
from ..equation.spec import NormSpec
from ..errors import DivergentSeriesError, warn
from ..intervals import describe
from .base import Solution, Solver
from .criteria import Criterion


def solve_with_autoscale(
    prepared: Solver, spec: NormSpec, criterion: Criterion[Gramians]
) -> Solution:
    """Like `Solver.solve`, but scale the inputs down if the Volterra series diverges.

    A scale is chosen, with a warning, only if `spec` has none. The scale that was used is
    ``solution.plant.spec.input_scale``.
    """
    if spec.input_scale is not None:
        return prepared.solve(spec, criterion)
    scale, radius = 1.0, None
    # The error carries only an estimate of the spectral radius. If the estimate was too low, the
    # scaled series still diverges, so repeat; each pass at least halves the radius.
    while True:
        try:
            solution = prepared.solve(spec, criterion)
            break
        except DivergentSeriesError as error:
            radius = error.radius / scale**2
            scale = float(f"{safe_scale(radius):.3g}")
            spec = replace(spec, input_scale=scale)
    if radius is not None:
        warn(
            f"the Volterra series diverges on {describe(spec.interval)} (spectral radius "
            f"{radius:.5g}), so input_scale={scale:g} is used, which brings the radius to about "
            f"{SAFE_RADIUS}. The result suits inputs up to about that L2 size, and a reduced model "
            "takes the original inputs. Give input_scale or terms to choose for yourself."
        )
    return solution
