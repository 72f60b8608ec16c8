"""The pseudo-optimal methods: keep A and N, and refit B and C in turn."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._linalg.matrices import EPS, Array
from ..equation.balancing import gramian_factor
from ..equation.error import Candidate, guarded
from ..equation.quadrature import damping_of
from ..equation.rounding import trace_rounding
from ..errors import ConvergenceError
from .iteration import initial_guess, run_iteration
from .task import Outcome, Task

#: About the least residual that rounding resolves, √eps; and a cap for sweeps that stagnate.
_TOL, _MAX_ITER = 1e-8, 1000
#: The memory of Anderson acceleration; older sweeps make its least squares ill-conditioned.
_MEMORY = 8
#: The rank tolerance of that least-squares problem, below which it would amplify rounding.
_DEPENDENT = 1e-10
#: A Gramian's eigenvalues below this share of the largest are rounding.
_SINGULAR = 50 * EPS
#: A mirrored pole stays this fraction of the slowest rate off the limit, where a barrier is steep.
_CLEARANCE = 0.05
#: Scaling the N_k by 0.7 halves the series' radius (0.7² ≈ 1/2); 60 halvings take off 1e18.
_SHRINK, _MOST_SHRINKS = 0.7, 60


def pseudo_optimal(task: Task, order: int) -> Outcome:
    """Refit the iteration's result, or its best stable iterate if the result is unstable.

    These are the paper's Algorithms 2 (FLPHMORA) and 3 (TLPHMORA). With the cross Gramians X and
    Y, B̃ = Q̃⁻¹ Y' B and C̃ = C X P̃⁻¹ meet the last two of its four optimality conditions.
    """
    iterated, best = run_iteration(task, initial_guess(task, order))
    guess = Candidate(task.plant, iterated.model)
    if not task.admits(guess):
        guess = repaired(task, Candidate(task.plant, best.model), 0)
    refitted = refit(task, guess)
    if iterated.converged:
        return refitted
    shortfall = (
        f"in the {len(iterated.history) - 1} projection iterations that come before the refit, "
        "and refitted their best iterate. Use method='optimal', or another initial_guess"
    )
    return replace(refitted, converged=False, shortfall=shortfall)


def repaired(task: Task, candidate: Candidate, limit: float) -> Candidate:
    """The model, if need be with its poles moved left of `limit` and its N_k shrunk."""
    if task.limit is not None and candidate.abscissa >= limit:
        model, poles = candidate.form.model, candidate.form.A.poles
        rate = damping_of(task.plant.spec.interval, 0) or abs(poles).min()
        clearance = max(-task.limit, _CLEARANCE * rate)
        mirrored, A = limit - np.maximum(poles.real - limit, clearance), model.A.copy()
        np.fill_diagonal(A, np.where(poles.real >= limit, mirrored, poles.real))
        candidate = Candidate(task.plant, replace(model, A=A))
    for _ in range(_MOST_SHRINKS):
        if task.admits(candidate):
            return candidate
        model = replace(candidate.model, N=candidate.model.N.scaled(_SHRINK))
        candidate = Candidate(task.plant, model)
    raise ConvergenceError(
        f"no starting model of order {candidate.order} has a finite error; "
        "try another order or initial_guess"
    )


class _Sweep(NamedTuple):
    B: Array
    C: Array
    squared: float
    #: The fall in J from the refit of C, and the relative residual of C̃ P̃ = C X before it.
    gain: float
    residual: float


def refit(task: Task, given: Candidate) -> Outcome:
    """Alternate the refits, accelerated by Anderson's method, until both residuals are small."""
    tol = task.tol or _TOL
    fixed = Candidate(task.plant, given.balanced())
    weights = gramian_factor(fixed.own.P)
    B, C = fixed.form.B, fixed.form.C
    history, converged = [given.squared], False
    results: list[Array] = []
    steps: list[Array] = []
    while not converged and len(history) <= (task.max_iter or _MAX_ITER):
        task.progress.step(f"order {given.order}: refitting B and C")
        trial = _extrapolate(results, steps) if len(steps) > 1 else C
        sweep = _sweep(fixed, B, trial)
        if len(steps) > 1 and not sweep.squared <= history[-1] + fixed.noise:
            results, steps = [], []  # a plain sweep never raises the error
            trial, sweep = C, _sweep(fixed, B, C)
        B, C = sweep.B, sweep.C
        results = [*results[-_MEMORY:], C]
        steps = [*steps[-_MEMORY:], ((C - trial) @ weights).ravel()]
        history.append(sweep.squared)
        converged = sweep.residual <= tol and sweep.gain <= max(tol * sweep.squared, fixed.noise)
    V, W = fixed.form.V, fixed.form.W
    model = replace(fixed.model, B=V @ B, C=C @ W.T)
    shortfall = (
        f"in {len(history) - 1} iterations, and gave its last iterate. "
        "Raise max_iter or tol, or use method='optimal'"
    )
    return Outcome(model, None, history, converged, shortfall=shortfall)


def _sweep(fixed: Candidate, B: Array, C: Array) -> _Sweep:
    """B̃ = Q̃⁻¹ Y' B and then C̃ = C X P̃⁻¹, as corrections, so a Gramian may be singular."""
    plant, own, cross = fixed.plant.form, fixed.own.equation, fixed.cross
    Q, Y = own.solve(C.T @ C, adjoint=True), cross.solve(plant.C.T @ C, adjoint=True)
    B = B + _pseudo_solve(Q, Y.T @ plant.B - Q @ B)
    P, target = own.solve(B @ B.T), plant.C @ cross.solve(plant.B @ B.T)
    defect = target - C @ P
    step = _pseudo_solve(P, defect.T).T
    C = C + step
    J = fixed.plant.squared_norm + float(np.vdot(C @ P - 2 * target, C))
    squared = guarded(J, fixed.plant, trace_rounding(C, P))
    residual = np.linalg.norm(defect) / (np.linalg.norm(target) or 1)
    return _Sweep(B, C, squared, float(np.vdot(step, defect)), float(residual))


def _pseudo_solve(gramian: Array, M: Array) -> Array:
    values, vectors = np.linalg.eigh(gramian)
    kept = values > _SINGULAR * values[-1]
    return vectors[:, kept] / values[kept] @ (vectors[:, kept].T @ M)


def _extrapolate(results: list[Array], steps: list[Array]) -> Array:
    """Anderson's extrapolation: the affine combination of results whose steps have least norm."""
    mix = np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], rcond=_DEPENDENT)[0]
    return results[-1] - np.tensordot(mix, np.diff(results, axis=0), 1)
