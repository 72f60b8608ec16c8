"""The projection iteration (B-IRKA, HOMORA, TLHMORA, FLHMORA) and its initial guesses.

The source is Zulfiqar, Sreeram, Ahmad and Du, "Time- and frequency-limited H2-optimal model order
reduction of bilinear control systems".
"""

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
from ..optimize.descent import ROUNDING_SAFETY_FACTOR
from .task import Outcome, Task
from .truncation import project, truncate

#: The names that `initial_guess` accepts.
GUESSES = ("truncate", "dominant", "homora")
#: Default tolerance on the relative change of the poles per iteration. The squared H2 error
#: converges well before the poles meet it.
_DEFAULT_TOL = 1e-5
#: Default iteration limit, which ends an iteration that cycles.
_DEFAULT_MAX_ITER = 100
#: Relative rank tolerance for the matrix of eigenvectors, about 500 eps. Eigenvectors that are
#: linearly dependent to this tolerance belong to a defective eigenvalue.
_EIGENVECTOR_RANK_TOL = 1e-13
#: Size of a pole's residue, relative to the largest, below which it is only rounding error.
_ZERO_RESIDUE_TOL = 1e-12
#: Number of Volterra terms for initial_guess='homora' if the full series diverges on the
#: unrestricted interval. It is the number that Zulfiqar et al. use.
_HOMORA_GUESS_TERMS = 4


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
    """Project the plant onto its cross Gramians with the model, until poles and error converge.

    This is Algorithm 1 (TLHMORA) of Zulfiqar et al., which is HOMORA or FLHMORA on other intervals.
    With a tilde for the current reduced model, V solves A V + V Ã' + w(B B̃' + Σ N_k V Ñ_k') = 0,
    where w is the weighting of the time or frequency interval. W solves the dual equation, and
    W ← W (V' W)⁻¹. The result is the fixed point, or else the best stable iterate.
    """
    return run_iteration(task, initial_guess(task, order))[0]


def run_iteration(task: Task, guess: Outcome) -> tuple[Outcome, Outcome]:
    """Run the projection iteration from `guess`, and return its result and its best iterate.

    The best iterate has the smallest error among the stable ones, or among all if none is stable.
    """
    tol, plant = task.tol or _DEFAULT_TOL, task.plant
    outcome, current = guess, Candidate(plant, guess.model)
    history, converged = [current.squared], False
    remedy = "Raise max_iter or tol, or use method='optimal'"
    best, best_rank = outcome, (not task.admits(current), current.squared)
    while not converged and len(history) <= (task.max_iter or _DEFAULT_MAX_ITER):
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
    # Once the squared error is at the rounding level, further steps only follow noise. The best
    # iterate then counts as converged.
    at_floor = not best_rank[0] and best_rank[1] <= ROUNDING_SAFETY_FACTOR * plant.noise
    result = outcome if converged and not at_floor else best
    shortfall = f"in {len(history) - 1} iterations, and gave its best iterate. {remedy}"
    converged = converged or at_floor
    return replace(result, history=history, converged=converged, shortfall=shortfall), best


def _cross_bases(current: Candidate) -> tuple[Array, Array]:
    """Return bases V, W of the cross Gramians' ranges that make the next model nearly balanced."""
    V, W = (
        la.qr(M, mode="economic", check_finite=False)[0] for M in (current.cross.X, current.cross.Y)
    )
    P, Q = current.plant.P, current.plant.Q
    W = biorthogonal(W, V)
    _, right, left = balance_all(W.T @ P @ W, V.T @ Q @ V)
    return V @ right, W @ left


def _has_converged(previous: Candidate, current: Candidate, tol: float) -> bool:
    """Whether both the poles and the squared error changed by a relative amount of about `tol`."""
    if current.squared <= current.plant.noise:
        return True
    old, new = previous.form.A.poles, current.form.A.poles
    distances = abs(old[:, None] - new)
    moved = max((distances.min(0) / abs(new)).max(), (distances.min(1) / abs(old)).max())
    if math.isinf(previous.squared) or math.isinf(current.squared):
        return bool(moved <= tol and previous.squared == current.squared)
    # Test the error too, since a change in N, B or C does not show in the poles.
    change = abs(current.squared - previous.squared)
    allowed = 2 * tol * current.squared + ROUNDING_SAFETY_FACTOR * current.noise
    return bool(moved <= tol and change <= allowed)


def dominant_poles(task: Task, order: int) -> Outcome:
    """Project the plant onto the eigenvectors of the poles with the largest residues.

    If only one state is left for a complex pair, the real part of its eigenvector is used.
    """
    form = task.plant.form
    if form.A.is_diagonal:
        poles, right, left = form.A.poles, np.eye(len(form.A)), np.eye(len(form.A))
    else:
        poles, right = la.eig(form.A.entries)
        left = np.linalg.pinv(right, _EIGENVECTOR_RANK_TOL).T
    residues = np.linalg.norm(form.C @ right, axis=0) * np.linalg.norm(left.T @ form.B, axis=1)
    # Modes that are reached only through the N_k have no residue. They are ranked last, by the
    # product of their controllability and observability.
    excited = (left.conj() * (task.plant.P @ left)).sum(0)
    observed = (right.conj() * (task.plant.Q @ right)).sum(0)
    residues[residues < _ZERO_RESIDUE_TOL * residues.max()] = 0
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
    """The guess 'homora': the result of the iteration with no time or frequency limit."""
    spec = task.plant.spec
    whole = Gramians(task.plant.form, replace(spec, interval=None))
    if whole.form.A.rightmost.real >= 0:
        raise ValueError(
            "initial_guess='homora' runs on the whole range, which needs a stable plant; "
            f"on {describe(spec.interval)} use initial_guess='truncate'"
        )
    if not whole.equation.converges():
        whole = Gramians(whole.form, replace(whole.spec, terms=_HOMORA_GUESS_TERMS))
    guess = truncate(replace(task, plant=whole) if order <= whole.balancing.rank else task, order)
    return run_iteration(replace(task, plant=whole), guess)[0]
