"""Reduction for a small H2 error: prepare the plant, run the method, and report."""

import contextlib
import functools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._linalg.matrices import Array
from ...analysis.preparation import small_form
from ...equation.error import Candidate
from ...equation.gramians import Gramians
from ...equation.realization import Realization
from ...equation.spec import NormSpec
from ...errors import ConvergenceError, UnstableSystemError, warn
from ...intervals import describe
from ...solvers import prepare
from ...solvers.autoscale import solve_with_autoscale
from ...solvers.base import Solver
from ...solvers.criteria import Criterion
from ...solvers.deflation import deflated
from ...system.bilinear import BilinearSS
from ...system.dynamics import Dynamics
from ..methods import run_method
from ..request import Request
from ..task import Task, pole_limit
from .accuracy import reduction_criterion, suffices
from .bases import Bases, start_sensors
from .deviations import Deviations
from .result import Reduced, finish
from .unstable import Split

#: If a model cannot reproduce the initial states, the reduction is repeated with added outputs that
#: observe them. These weights on the added outputs are tried in turn, smallest first, because a
#: larger weight costs accuracy in the plant's own outputs.
_START_WEIGHTS = (1, 10, 100)


def reduce_in_h2(sys: BilinearSS, request: Request) -> list[BilinearSS]:
    """Return one model for each requested order, or the smallest that meets the tolerance."""
    try:
        roms, rank = _stable_models(sys, request)
    except UnstableSystemError as refusal:
        if sys._bilinear_inputs or refusal.pole is None:
            raise
        roms, rank = _split_models(Split.of(sys, refusal, request), request)
    if max(request.orders, default=0) > (rank := max(rank, *(rom.nstates for rom in roms))):
        warn(
            f"order {max(request.orders)} is above the plant's numerical rank on "
            f"{describe(request.spec.interval)}; returning the minimal model, of order {rank}"
        )
    return roms


def _split_models(split: Split, request: Request) -> tuple[list[BilinearSS], int]:
    """Reduce a linear plant's stable part, and keep its integrators and unstable poles.

    Returns the models and the numerical order of a minimal realization of the plant.
    """
    kept = f"{split.plant.name} has {split.order} integrators or unstable poles, which are kept"
    if min(request.orders, default=split.order) < split.order:
        raise ValueError(f"{kept}, so the order must be at least that. Or use a finite TimeWindow.")
    if not isinstance(request.guess, str):
        raise ValueError(f"{kept}, so no model can be its initial_guess; leave that out")
    orders = [order - split.order for order in request.orders]
    starts = None if request.starts is None else split.stable_states(request.starts)
    own = replace(request, orders=[max(order, 1) for order in orders], starts=starts)
    try:
        models, rank = _stable_models(split.stable_part(), own)
    except _NoResponse:
        return [split.alone(request) for _ in orders or [0]], split.order
    sizes = orders or [models[0].nstates]
    roms = [split.joined(m, min(r, m.nstates), request) for m, r in zip(models, sizes, strict=True)]
    return roms, rank + split.order


def _stable_models(sys: BilinearSS, request: Request) -> tuple[list[BilinearSS], int]:
    """Reduce a plant that has Gramians; return the models and the plant's numerical rank."""
    dynamics = Dynamics.of(sys)._replace(steady=request.method == "matchdc")
    starts = np.zeros((sys.nstates, 1)) if request.starts is None else request.starts
    pose = functools.partial(_prepared, request)
    with contextlib.ExitStack() as stack:
        posed = stack.enter_context(deflated(dynamics, starts, request.spec.interval, pose))
        results = _reduce(*posed, request, sys.noutputs)
        rank = results[0].solution.plant.balancing.rank
        if not all(reduced.bases.fits_starts for reduced in results):
            # If the second reduction fails, keep the first models. `finish` then warns about the
            # initial states that they do not reproduce.
            with contextlib.suppress(ConvergenceError):
                _reproduce_starts(results, request, sys.C, stack)
        return [finish(sys, request, reduced) for reduced in results], rank


def _reproduce_starts(
    results: list[Reduced], request: Request, C: Array, stack: contextlib.ExitStack
) -> None:
    """Replace the models in `results` that fail to reproduce the initial states, where possible.

    The plant is reduced again with added outputs that observe the initial states. That is tried
    only for orders that are at least the number of those outputs.
    """
    first, orders = results[0], request.orders
    sensors = start_sensors(first.problem, first.solution)
    spec = replace(request.spec, input_scale=first.input_scale)
    for emphasis in _START_WEIGHTS:
        large = [k for k in range(len(results)) if not orders or orders[k] >= len(sensors)]
        if not (lost := [k for k in large if not results[k].bases.fits_starts]):
            return
        again = replace(request, spec=spec, orders=orders and [orders[k] for k in lost])
        observed = first.problem.source._replace(C=np.vstack([C, emphasis * sensors]))
        posed = stack.enter_context(_prepared(again, observed))
        for k, reduced in zip(lost, _reduce(*posed, again, len(C), emphasis), strict=True):
            if reduced.bases.fits_starts:
                results[k] = reduced


@contextlib.contextmanager
def _prepared(request: Request, dynamics: Dynamics) -> Iterator[tuple[Solver, Deviations]]:
    """Turn the plant's drift and initial states into inputs, and prepare a solver for it."""
    problem = Deviations.of(dynamics, request.starts, request.spec)
    if not problem.dynamics.B.any():
        raise _no_response(request.spec)
    spec = problem.widened(request.spec)
    with prepare(problem.dynamics, spec, request.solver, request.progress) as prepared:
        yield prepared, problem


def _reduce(
    prepared: Solver, problem: Deviations, request: Request, noutputs: int, emphasis: float = 1
) -> list[Reduced]:
    """Run the method, and repeat it on a refined compression while that limits the accuracy.

    The error tolerance applies to the first `noutputs` outputs, which are the plant's own.
    `emphasis` is the weight of the initial states and the drift relative to the inputs.
    """
    wanted, spec = request.orders, problem.widened(request.spec)
    scale = request.spec.input_scale
    if problem.gains.size:
        rough = solve_with_autoscale(prepared, spec, Criterion(problem.weights_settle)).plant
        spec = problem.weighted(rough, emphasis)
        scale = rough.spec.input_scale if scale is None else scale
    known = math.inf if wanted else request.error_tol
    while True:
        solution = solve_with_autoscale(prepared, spec, reduction_criterion(wanted, known))
        own = plant = solution.plant
        spec = plant.spec
        if not plant.balancing.rank or not plant.norm:
            raise _no_response(spec)
        if len(plant.form.C) > noutputs:
            own = Gramians(replace(plant.form, C=plant.form.C[:noutputs]), spec, plant.gap)
        limit = pole_limit(prepared.rightmost.real, spec, request.keep_stable)
        guess = _read_guess(request.guess, problem, plant)
        task = Task(plant, limit, guess, request.tol, request.max_iter, request.progress)
        error_tol = request.error_tol * (own.norm / plant.norm)
        outcomes = run_method(task, request.method, wanted, error_tol, request.mapper)
        results = [Candidate(plant, outcome.model) for outcome in outcomes]
        least = min(result.error for result in results) / plant.norm
        if suffices(solution, least) or least >= known:
            break
        known = least
    scale = scale if problem.gains.size else spec.input_scale
    warn_unstable = request.keep_stable and prepared.rightmost.real < 0
    reduced = []
    for outcome, result in zip(outcomes, results, strict=True):
        bases, measured = Bases.of(problem, solution, outcome, result), result
        if own is not plant:
            measured = Candidate(own, replace(result.model, C=result.model.C[:noutputs]))
        reduced.append(
            Reduced(problem, solution, scale, outcome, result, measured, bases, warn_unstable)
        )
    return reduced


def _read_guess(guess: BilinearSS | str, problem: Deviations, plant: Gramians) -> Realization | str:
    """Convert the caller's initial guess to the inputs, outputs and input scale of `problem`."""
    if isinstance(guess, str):
        return guess
    # Drop the guess's N_k for inputs whose N_k is zero in the plant, where zero is best.
    inputs = problem.dynamics.inputs
    dynamics = Dynamics.of(guess)._replace(N=tuple(guess.N[k] for k in inputs), inputs=inputs)
    model = small_form(dynamics, plant.spec).model.unfactored()
    if problem.centre is None:
        return model
    # The guess's states may be measured from any origin, so its B does not fit the deviations from
    # the centre. Replace it by the optimal B̃ = Q̃⁻¹ Y' B for the guess's A, N and C.
    C = np.pad(model.C, ((0, len(plant.form.C) - len(model.C)), (0, 0)))
    model = replace(model, B=np.pad(model.B, ((0, 0), (0, len(problem.gains)))), C=C)
    given = Candidate(plant, model)
    if math.isinf(given.squared):
        return model
    B = np.linalg.lstsq(given.own.Q, given.cross.Y.T @ plant.form.B)[0]
    return replace(model, B=given.form.V @ B)


class _NoResponse(ValueError):
    """The plant's response on the interval is zero to rounding, so there is nothing to reduce."""


def _no_response(spec: NormSpec) -> ValueError:
    return _NoResponse(
        f"sys has no response on {describe(spec.interval)} that rounding leaves visible, so there "
        "is nothing to reduce; check B, C and the interval. If the inputs act only through N, give "
        "the state that runs start from as initial_states."
    )
