"""The input scale that is chosen for a caller who gave none, where the series diverges."""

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
    try:
        return prepared.solve(spec, criterion)
    except DivergentSeriesError as error:
        if spec.input_scale is not None:
            raise
        radius = error.radius
    scale = float(f"{safe_scale(radius):.3g}")
    warn(
        f"the Volterra series diverges on {describe(spec.interval)} (spectral radius "
        f"{radius:.5g}), so input_scale={scale:g} is used, which brings the radius to "
        f"{SAFE_RADIUS}. The result suits inputs up to about that L2 size, and a reduced model "
        "takes the original inputs. Give input_scale or terms to choose for yourself."
    )
    return prepared.solve(replace(spec, input_scale=scale), criterion)
