"""The pseudo-optimal methods, which keep a model's A and N_k and refit its B and C in turn.

A sweep is one least-squares refit of B followed by one of C. J is the squared H2 error, and a tilde
marks the reduced model.
"""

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

#: Default tolerance on the relative residual of the optimality conditions for B and C. It is about
#: √eps, the smallest residual that rounding lets the refit resolve.
_DEFAULT_TOL = 1e-8
#: Default limit on the sweeps, which ends a refit that stagnates.
_DEFAULT_MAX_ITER = 1000
#: Number of earlier sweeps that Anderson acceleration uses. More would make its least-squares
#: problem ill-conditioned.
_ANDERSON_MEMORY = 8
#: Relative rank tolerance of the least-squares problem in Anderson acceleration. Smaller singular
#: values would amplify rounding errors.
_ANDERSON_RANK_TOL = 1e-10
#: Relative rank tolerance for the pseudo-inverse of a Gramian. Smaller eigenvalues are rounding.
_GRAMIAN_RANK_TOL = 50 * EPS
#: Minimum distance of a reflected pole from the stability limit, where the barrier of the method
#: 'optimal' is steep. It is relative to 1 / T on a window that ends at T, and otherwise to the
#: model's smallest pole modulus.
_MIN_RELATIVE_CLEARANCE = 0.05
#: Factor by which the N_k of a divergent model are scaled per step. Each step about halves the
#: spectral radius of the Volterra series, as 0.7² ≈ 1/2.
_SHRINK_FACTOR = 0.7
#: Limit on the steps that scale down the N_k. Sixty steps divide the spectral radius by 1e18.
_MAX_SHRINKS = 60


def pseudo_optimal(task: Task, order: int) -> Outcome:
    """Run the projection iteration, and then refit the B and C of its result.

    If that result is unstable, the best iterate is refitted instead. These are Algorithms
    2 (FLPHMORA) and 3 (TLPHMORA) of Zulfiqar et al. With the cross Gramians X and Y, B̃ = Q̃⁻¹ Y' B
    and C̃ = C X P̃⁻¹ meet the first-order optimality conditions for B̃ and C̃, though not those for
    Ã and the Ñ_k.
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
    """Return the model, modified if necessary so that it is stable and has a finite H2 error.

    If the task constrains the poles, those with a real part of `limit` or more are reflected to the
    left of it. The N_k are then scaled down until the Volterra series converges.
    """
    if task.limit is not None and candidate.abscissa >= limit:
        model, poles = candidate.form.model, candidate.form.A.poles
        rate = damping_of(task.plant.spec.interval, 0) or abs(poles).min()
        clearance = max(-task.limit, _MIN_RELATIVE_CLEARANCE * rate)
        mirrored, A = limit - np.maximum(poles.real - limit, clearance), model.A.copy()
        np.fill_diagonal(A, np.where(poles.real >= limit, mirrored, poles.real))
        candidate = Candidate(task.plant, replace(model, A=A))
    for _ in range(_MAX_SHRINKS):
        if task.admits(candidate):
            return candidate
        model = replace(candidate.model, N=candidate.model.N.scaled(_SHRINK_FACTOR))
        candidate = Candidate(task.plant, model)
    raise ConvergenceError(
        f"no starting model of order {candidate.order} has a finite error; "
        "try another order or initial_guess"
    )


class _Sweep(NamedTuple):
    """The B and C after one sweep, and the squared H2 error J of the model with them."""

    B: Array
    C: Array
    squared: float
    #: The decrease in J due to the refit of C.
    gain: float
    #: The relative residual of the optimality condition C̃ P̃ = C X, before the refit of C.
    residual: float


def refit(task: Task, given: Candidate) -> Outcome:
    """Refit B and C in turn, with Anderson acceleration, until both are optimal within `tol`."""
    tol = task.tol or _DEFAULT_TOL
    fixed = Candidate(task.plant, given.balanced())
    weights = gramian_factor(fixed.own.P)
    B, C = fixed.form.B, fixed.form.C
    history, converged = [given.squared], False
    results: list[Array] = []
    steps: list[Array] = []
    while not converged and len(history) <= (task.max_iter or _DEFAULT_MAX_ITER):
        task.progress.step(f"order {given.order}: refitting B and C")
        trial = _extrapolate(results, steps) if len(steps) > 1 else C
        sweep = _sweep(fixed, B, trial)
        if len(steps) > 1 and not sweep.squared <= history[-1] + fixed.noise:
            # The extrapolation raised the error. Discard its history and do a plain sweep, which
            # cannot raise the error.
            results, steps = [], []
            trial, sweep = C, _sweep(fixed, B, C)
        B, C = sweep.B, sweep.C
        results = [*results[-_ANDERSON_MEMORY:], C]
        steps = [*steps[-_ANDERSON_MEMORY:], ((C - trial) @ weights).ravel()]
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
    """Refit B̃ = Q̃⁻¹ Y' B and then C̃ = C X P̃⁻¹, with the A and N_k of `fixed`.

    Both are computed as corrections to the given B and C with a pseudo-inverse, so the Gramians P̃
    and Q̃ may be singular.
    """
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
    """Multiply M by the pseudo-inverse of a Gramian."""
    values, vectors = np.linalg.eigh(gramian)
    kept = values > _GRAMIAN_RANK_TOL * values[-1]
    return vectors[:, kept] / values[kept] @ (vectors[:, kept].T @ M)


def _extrapolate(results: list[Array], steps: list[Array]) -> Array:
    """Anderson's extrapolation of a fixed-point iteration.

    `steps[i]` is the change that the iteration made to reach `results[i]`. Find the weights with
    sum 1 that minimize the norm of the combined steps, and apply them to the results.
    """
    mix = np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], rcond=_ANDERSON_RANK_TOL)[0]
    return results[-1] - np.tensordot(mix, np.diff(results, axis=0), 1)
