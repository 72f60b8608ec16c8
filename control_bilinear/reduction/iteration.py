"""The projection iteration (B-IRKA, HOMORA, TLHMORA, FLHMORA) and its initial guesses."""

import math
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from .._linalg.matrices import Array, biorthogonal
from ..equation.balancing import balance_all
from ..equation.error import Candidate
from ..equation.gramians import Gramians
from ..equation.realization import Realization
from ..errors import breakdowns
from ..intervals import describe
from ..optimize.descent import ROUNDING_SLACK
from .task import Outcome, Task
from .truncation import project, truncate

GUESSES = ("truncate", "dominant", "homora")
#: The poles' relative change at which J has long converged, and a cap for iterations that cycle.
_TOL, _MAX_ITER = 1e-5, 100
#: Eigenvectors that are dependent to this relative tolerance, some 500 eps, mark a defective pole.
_DEFECTIVE = 1e-13
#: A residue below this share of the largest is rounding.
_NO_RESIDUE = 1e-12
#: Where the whole-range series diverges, an initial guess uses the paper's number of terms.
_PAPERS_TERMS = 4


def initial_guess(task: Task, order: int) -> Outcome:
    """The initial guess: the caller's model, or the one that `task.guess` names."""
    if isinstance(task.guess, Realization):
        return Outcome(task.guess)
    if task.guess == "dominant":
        return dominant_poles(task, order)
    if task.guess == "homora":
        return _whole_range_result(task, order)
    return truncate(task, order)


def iterate(task: Task, order: int) -> Outcome:
    """Project onto the two cross Gramians until the poles and the error stop moving.

    This is the paper's Algorithm 1 (TLHMORA), which is HOMORA or FLHMORA on other intervals. V
    solves A V + V Ã' + w(B B̃' + Σ N_k V Ñ_k') = 0, W solves the dual, and W ← W (V' W)⁻¹.
    The result is the fixed point, or else the best stable iterate.
    """
    return run_iteration(task, initial_guess(task, order))[0]


def run_iteration(task: Task, guess: Outcome) -> tuple[Outcome, Outcome]:
    """The iteration's result, and its best iterate, stable if any is."""
    tol, plant = task.tol or _TOL, task.plant
    outcome, current = guess, Candidate(plant, guess.model)
    history, converged = [current.squared], False
    remedy = "Raise max_iter or tol, or use method='optimal'"
    best, best_rank = outcome, (not task.admits(current), current.squared)
    while not converged and len(history) <= (task.max_iter or _MAX_ITER):
        task.progress.step(f"order {guess.model.order}: projection iteration")
        try:
            V, W = _cross_bases(current)
            following = project(plant, V, W)
            previous, current = current, Candidate(plant, following.model)
        except breakdowns():
            remedy = "The next step was singular or overflowed: use method='optimal'"
            break
        outcome = following
        history.append(current.squared)
        if (rank := (not task.admits(current), current.squared)) <= best_rank:
            best, best_rank = outcome, rank
        converged = _has_converged(previous, current, tol)
    # Where J is at the rounding level, further projections are driven by noise.
    at_floor = not best_rank[0] and best_rank[1] <= ROUNDING_SLACK * plant.noise
    result = outcome if converged and not at_floor else best
    shortfall = f"in {len(history) - 1} iterations, and gave its best iterate. {remedy}"
    converged = converged or at_floor
    return replace(result, history=history, converged=converged, shortfall=shortfall), best


def _cross_bases(current: Candidate) -> tuple[Array, Array]:
    """Bases of the cross Gramians' ranges, in which the next model is nearly balanced."""
    V, W = (
        la.qr(M, mode="economic", check_finite=False)[0] for M in (current.cross.X, current.cross.Y)
    )
    P, Q = current.plant.P, current.plant.Q
    W = biorthogonal(W, V)
    _, right, left = balance_all(W.T @ P @ W, V.T @ Q @ V)
    return V @ right, W @ left


def _has_converged(previous: Candidate, current: Candidate, tol: float) -> bool:
    if current.squared <= current.plant.noise:
        return True
    old, new = previous.form.A.poles, current.form.A.poles
    distances = abs(old[:, None] - new)
    moved = max((distances.min(0) / abs(new)).max(), (distances.min(1) / abs(old)).max())
    if math.isinf(previous.squared) or math.isinf(current.squared):
        return bool(moved <= tol and previous.squared == current.squared)
    # The poles alone would miss a change in N, B or C.
    change = abs(current.squared - previous.squared)
    allowed = 2 * tol * current.squared + ROUNDING_SLACK * current.noise
    return bool(moved <= tol and change <= allowed)


def dominant_poles(task: Task, order: int) -> Outcome:
    """The projection onto the poles with the largest residues; a pair may be cut in half."""
    form = task.plant.form
    if form.A.is_diagonal:
        poles, right, left = form.A.poles, np.eye(len(form.A)), np.eye(len(form.A))
    else:
        poles, right = la.eig(form.A.entries)
        left = np.linalg.pinv(right, _DEFECTIVE).T
    residues = np.linalg.norm(form.C @ right, axis=0) * np.linalg.norm(left.T @ form.B, axis=1)
    # Poles that only N reaches have no residue, and follow in the order of their Gramians.
    excited = (left.conj() * (task.plant.P @ left)).sum(0)
    observed = (right.conj() * (task.plant.Q @ right)).sum(0)
    residues[residues < _NO_RESIDUE * residues.max()] = 0
    ranking, columns = np.lexsort((-abs(excited * observed), -residues)), []
    for k in ranking[poles[ranking].imag >= 0][:order]:
        phase = np.sqrt(np.sign(right[:, k] @ right[:, k]) or 1 + 0j)
        v, w = right[:, k] / phase, left[:, k] * phase
        columns += [(v.real, w.real), (v.imag, w.imag)] if poles[k].imag else [(v.real, w.real)]
    V, W = (np.column_stack(side) for side in zip(*columns[:order], strict=True))
    try:
        return project(task.plant, V, W)
    except np.linalg.LinAlgError:
        raise la.LinAlgError(
            "initial_guess='dominant' needs distinct eigenvectors, and A is defective; "
            "use initial_guess='truncate'"
        ) from None


def _whole_range_result(task: Task, order: int) -> Outcome:
    spec = task.plant.spec
    whole = Gramians(task.plant.form, replace(spec, interval=None))
    if whole.form.A.rightmost.real >= 0:
        raise ValueError(
            "initial_guess='homora' runs on the whole range, which needs a stable plant; "
            f"on {describe(spec.interval)} use initial_guess='truncate'"
        )
    if not whole.equation.converges():
        whole = Gramians(whole.form, replace(whole.spec, terms=_PAPERS_TERMS))
    guess = truncate(replace(task, plant=whole) if order <= whole.balancing.rank else task, order)
    return run_iteration(replace(task, plant=whole), guess)[0]
