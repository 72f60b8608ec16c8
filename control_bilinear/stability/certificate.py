"""Prove stability under arbitrary switching by a common quadratic Lyapunov function.

The function is |T x|², and T is called a certificate. The function decreases along every free
trajectory if the symmetric part of T A T⁻¹ is negative definite at each vertex A of a polytope that
encloses the state matrices. Heuristics and semidefinite programs only propose T; the proof is the
eigenvalue check in `Polytope.violations`.
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from .._linalg.matrices import EPS, TINY, Array
from ..stepping.model import balanced
from ..stepping.region import Region

#: Safety factor of the definiteness check over the rounding error of one product T A T⁻¹.
_ROUNDING_SAFETY = 20
#: Limit on the matrix entries of all open branches in `Polytope.violations`. If it is exceeded,
#: branches are dropped, and the check can no longer succeed.
_MAX_BRANCH_ENTRIES = 200_000
#: Number of violated vertices that each round adds to the constraints of the semidefinite program.
_VERTICES_PER_ROUND = 4
#: Maximum number of semidefinite programs that are solved for one polytope.
_MAX_SDP_ROUNDS = 8
#: Minimum work charged for one semidefinite program, whose work is vertices * unknowns³.
_MIN_SDP_WORK = 2e6
#: Budget for the work of all semidefinite programs for one model, which is about a second.
_MAX_SDP_WORK = 1e8
#: Maximum number of cells into which the range of the constant parameters is bisected.
_MAX_CELLS = 256
#: Width, in parameters scaled to [-1, 1], below which a cell is not bisected further.
_MIN_CELL_WIDTH = 1e-3


class Polytope:
    """A polytope of state matrices, with a vertex ``centre + Σ_g terms[g][j_g]`` for all j_g."""

    def __init__(self, F: Array, parts: list[Array]) -> None:
        """The state matrices for the inputs in the Minkowski sum of `Region.enclosure`'s parts."""
        parts = [part[:, : len(F) - 1] for part in parts]
        self.centre = F[0] + sum(np.tensordot(part.mean(0), F[1:], 1) for part in parts)
        self.terms = [np.tensordot(part - part.mean(0), F[1:], 1) for part in parts]
        self.size = sum(la.norm(M, axis=(1, 2)).max() for M in [F[:1], *self.terms])

    def violations(self, T: Array) -> tuple[float, Array]:
        """Check the Lyapunov function |T x|² at all vertices, by branch and bound.

        Return a number that is negative if the function decreases at every vertex, and a few of the
        vertices where it fails worst. Each level of the tree chooses one of the `terms`, and
        replaces the remaining terms by upper bounds in the Loewner order. A branch is followed only
        while its bound is not negative definite.
        """
        inverse, r = np.linalg.inv(T), len(T)
        margin = _ROUNDING_SAFETY * r * EPS * np.linalg.cond(T) * (self.size + la.norm(self.centre))
        decay, axes = np.linalg.eigh(-symmetric(T @ self.centre @ inverse))
        if not decay[0] > 2 * margin:
            return math.inf, self.centre[None]
        # In these axes, the symmetric part of the centre plus the rounding margin is -I.
        axes = axes / np.sqrt(decay - margin)
        left, right = axes.T @ T, inverse @ axes
        terms = sorted(self.terms, key=lambda M: -la.norm(symmetric(left @ M @ right)))
        forms = [symmetric(left @ M @ right) for M in terms]
        bounds = [_upper_bound(form) for form in forms]
        sums, vertices, lost = -np.eye(r)[None], self.centre[None], -math.inf
        worst, most = -1.0, max(_MAX_BRANCH_ENTRIES // r**2, _VERTICES_PER_ROUND)
        for k, (term, form) in enumerate(zip(terms, forms, strict=True)):
            sums = (sums[:, None] + form).reshape(-1, r, r)
            values = np.linalg.eigvalsh(sums + sum(bounds[k + 1 :]))[:, -1]
            ranked = np.argsort(-values)[: np.count_nonzero(values >= 0)]
            if len(ranked) > most:
                lost, most = max(lost, values[ranked[_VERTICES_PER_ROUND]]), _VERTICES_PER_ROUND
            kept, worst = ranked[:most], values.max()
            sums, vertices = sums[kept], vertices[kept // len(term)] + term[kept % len(term)]
            if not len(kept):
                break
        return float(max(worst, lost)), vertices[:_VERTICES_PER_ROUND]


def symmetric(M: Array) -> Array:
    """The symmetric part of a matrix, or of each in a stack."""
    return (M + M.mT) / 2


def _upper_bound(forms: Array) -> Array:
    """A symmetric matrix U such that U - M is positive semidefinite for each M in `forms`."""
    bound = forms[0]
    for form in forms[1:]:
        values, vectors = np.linalg.eigh(form - bound)
        bound = bound + (vectors * values.clip(0)) @ vectors.T
    return bound


def is_certified(F: Array, region: Region) -> bool:
    """Whether a quadratic Lyapunov function was found and verified for all parameter values.

    Parameters are the inputs that stay constant during a run. So their range can be split into
    cells, each with its own Lyapunov function. A cell for which none is found is bisected.
    """
    is_fixed = region.rates[: region.bilinear] == 0
    cells, prover = [(-np.ones(region.bilinear), np.ones(region.bilinear))], _Prover()
    if Polytope(F, region.enclosure(*cells[0])).violations(np.eye(F.shape[1]))[0] < 0:
        return True
    F = balanced(F)[0]
    for _ in range(2 * _MAX_CELLS):
        low, high = cells.pop()
        if not prover.proves(Polytope(F, region.enclosure(low, high))):
            widths = is_fixed * (high - low)
            if widths.max(initial=0) < _MIN_CELL_WIDTH:
                return False
            middle = low + widths / 2, high - widths / 2
            if not prover.proves(Polytope(F, region.enclosure(*middle))):
                return False
            cut = np.arange(len(low)) == widths.argmax()
            cells += [(low, np.where(cut, middle[1], high)), (np.where(cut, middle[0], low), high)]
        if not cells:
            return True
    return False


def candidates(polytope: Polytope) -> Iterator[Array]:
    """Cheap candidates T for a Lyapunov function |T x|².

    They are the identity, scaled modal coordinates of the polytope's centre A, and the Cholesky
    factor of the solution P of A' P + P A = -I.
    """
    A, eye = polytope.centre, np.eye(len(polytope.centre))
    yield eye
    poles, V = np.linalg.eig(A)
    if poles.real.max() >= -EPS * polytope.size:
        return
    with contextlib.suppress(np.linalg.LinAlgError):
        W, roots = np.linalg.inv(V), np.sqrt(-poles.real)
        links = sum((abs(W @ M @ V).max(0) ** 2 for M in polytope.terms), 0 * eye)
        links = links / np.outer(roots, roots) ** 2 * (1 - eye)
        links += EPS**0.5 * links.max() + TINY
        weights = np.ones(len(A))
        # Balancing: scale each mode so that it drives the other modes as much as they drive it.
        for _ in range(len(A)):
            weights = weights**0.5 * ((weights @ links) / (links @ (1 / weights))) ** 0.25
        yield np.linalg.cholesky(((W.conj().T * weights) @ W).real).T
    with contextlib.suppress(np.linalg.LinAlgError):
        yield np.linalg.cholesky(symmetric(la.solve_continuous_lyapunov(A.T, -eye))).T


class _Prover:
    """Seeks a Lyapunov function among the `candidates`, and then by semidefinite programs.

    All polytopes that one instance is given share one work budget for the programs.
    """

    def __init__(self) -> None:
        self._work = 0.0

    def proves(self, polytope: Polytope) -> bool:
        tried = []
        for T in candidates(polytope):
            figure, vertices = polytope.violations(T)
            if figure < 0:
                return True
            tried.append((figure, T, vertices))
        figure, base, vertices = min(tried, key=lambda trial: trial[0])
        active = polytope.centre[None][:0]
        for _ in range(_MAX_SDP_ROUNDS if math.isfinite(figure) else 0):
            active = np.concatenate([active, vertices])
            work = max((len(active) + 1) * math.comb(len(base) + 1, 2) ** 3, _MIN_SDP_WORK)
            if not len(vertices) or self._work + work > _MAX_SDP_WORK:
                break
            self._work += work
            if (solved := _solve_program(polytope.centre, active, base)) is None:
                break
            figure, vertices = polytope.violations(solved)
            if figure < 0:
                return True
        return False


def _solve_program(centre: Array, vertices: Array, base: Array) -> Array | None:
    """Solve a semidefinite program for the T whose |T x|² decays fastest at the given vertices.

    The decay is measured relative to that of |base x|² at the `centre`. The result is None if no T
    with a positive decay is found.
    """
    import clarabel

    r, inverse = len(base), np.linalg.inv(base)
    decay, axes = np.linalg.eigh(-symmetric(base @ centre @ inverse))
    base, inverse = axes.T @ base, inverse @ axes
    rows, columns = np.tril_indices(r)
    weights, count = np.where(rows == columns, 1, math.sqrt(2)), len(rows)
    # The unknowns are the entries of the Lyapunov matrix P, scaled so that the coefficients in the
    # constraints are of order 1.
    basis = np.zeros((count, r, r))
    basis[np.arange(count), rows, columns] = 1
    basis = symmetric(basis) / np.sqrt(np.outer(decay, 1 / decay) + np.outer(1 / decay, decay))
    A = base @ np.concatenate([centre[None], vertices]) @ inverse
    forms = symmetric(basis @ A[:, None]) / np.sqrt(np.outer(decay, decay))
    blocks = (forms[:, :, rows, columns] * weights).mT.reshape(-1, count)
    identity = 1.0 * (rows == columns)
    # The last unknown is the margin t, which is maximized subject to sym(P A) + t I ⪯ 0 (after
    # scaling) for each A. The first constraint fixes the trace of P.
    matrix = np.vstack([np.append(identity, 0), np.c_[blocks, np.tile(identity, len(A))]])
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.max_iter = False, 1, 40
    solution = clarabel.DefaultSolver(
        sp.csc_matrix((count + 1, count + 1)),
        -np.eye(count + 1)[-1],
        sp.csc_matrix(matrix),
        np.append(r, np.zeros(len(blocks))),
        [clarabel.ZeroConeT(1), *[clarabel.PSDTriangleConeT(r)] * len(A)],
        settings,
    ).solve()
    x = np.array(solution.x)
    if np.isfinite(x).all() and x[-1] > 0:
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(np.tensordot(x[:-1], basis, 1)).T @ base
    return None
