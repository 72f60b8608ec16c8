"""Reduction for a small H2 error: prepare the plant, run the method, and report."""

import math
from dataclasses import replace
from typing import Any

from ..analysis.h2 import small_form
from ..equation.error import Candidate
from ..equation.gramians import Gramians
from ..equation.spec import NormSpec
from ..errors import DivergentSeriesError, warn
from ..intervals import describe, is_finite_window
from ..solvers import prepare
from ..solvers.base import Solution, Solver
from ..solvers.criteria import Criterion
from ..system.bilinear import BilinearSS
from ..system.dynamics import Dynamics
from .accuracy import reduction_criterion, suffices
from .methods import run_method
from .optimal.margin import MARGIN
from .request import Request
from .result import finish
from .task import Task


def reduce_in_h2(sys: BilinearSS, request: Request) -> list[BilinearSS]:
    """One model for each order, or the smallest that meets the tolerance."""
    method, wanted, spec = request.method, request.orders, request.spec
    dynamics = Dynamics.of(sys)._replace(steady=method == "matchdc")
    with prepare(dynamics, spec, request.solver, request.progress) as prepared:
        limit = _pole_limit(prepared.rightmost.real, spec, request.keep_stable)
        known = math.inf if wanted else request.error_tol
        while True:
            solution = _convergent(prepared, spec, reduction_criterion(wanted, known))
            plant, spec = solution.plant, solution.plant.spec
            guess = _start(request.guess, dynamics, spec)
            task = Task(plant, limit, guess, request.tol, request.max_iter, request.progress)
            outcomes = run_method(task, method, wanted, request.error_tol, request.mapper)
            results = [Candidate(plant, outcome.model) for outcome in outcomes]
            least = min(result.error for result in results) / plant.norm
            if suffices(solution, least) or least >= known:
                break
            known = least
        warn_unstable = request.keep_stable and prepared.rightmost.real < 0
        roms = [
            finish(
                sys, dynamics.inputs, solution, method, outcome, result, request.name, warn_unstable
            )
            for outcome, result in zip(outcomes, results, strict=True)
        ]
    if max(wanted, default=0) > plant.balancing.rank:
        warn(
            f"order {max(wanted)} is above the plant's numerical rank on "
            f"{describe(spec.interval)}; returning the minimal model, "
            f"of order {plant.balancing.rank}"
        )
    return roms


def _start(guess: BilinearSS | str, dynamics: Dynamics, spec: NormSpec) -> Any:
    if isinstance(guess, str):
        return guess
    # An N_k that is zero in the plant is best zero in the model too.
    N = tuple(guess.N[k] for k in dynamics.inputs)
    return small_form(
        Dynamics.of(guess)._replace(N=N, inputs=dynamics.inputs), spec
    ).model.unfactored()


def _pole_limit(slowest: float, spec: NormSpec, keep_stable: bool) -> float | None:
    if keep_stable and slowest < 0:
        return MARGIN * slowest
    return None if is_finite_window(spec.interval) else 0.0


def _convergent(prepared: Solver, spec: NormSpec, criterion: Criterion[Gramians]) -> Solution:
    """The plant on this problem, with an input scale of our own if it needs one and may get it."""
    try:
        solution = prepared.solve(spec, criterion)
    except DivergentSeriesError as error:
        if spec.input_scale is not None:
            raise
        scale = float(f"{math.sqrt(0.5 / error.radius):.3g}")
        warn(
            f"the Volterra series diverges on {describe(spec.interval)} (spectral radius "
            f"{error.radius:.5g}), so input_scale={scale:g} is used, which brings the radius to "
            "0.5. The model is fitted for inputs up to about that L2 size, and takes the original "
            "inputs. Give input_scale or terms to choose for yourself."
        )
        solution = prepared.solve(replace(spec, input_scale=scale), criterion)
    if not solution.plant.balancing.rank or not solution.plant.norm:
        raise ValueError(
            f"sys has no response on {describe(spec.interval)} that rounding leaves visible, "
            "so there is nothing to reduce; check B, C and the interval"
        )
    return solution
