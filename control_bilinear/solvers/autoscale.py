"""The automatic choice of an input scale, if none is given and the series diverges."""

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
    """Like `Solver.solve`, but a series that diverges with no input scale gets one, and a warning.

    The scale in use is that of ``solution.plant.spec``.
    """
    if spec.input_scale is not None:
        return prepared.solve(spec, criterion)
    scale, radius = 1.0, None
    while True:  # a rough radius may have been too low; each round cuts it by half or more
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
