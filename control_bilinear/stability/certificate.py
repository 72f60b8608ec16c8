"""The proof that a model is stable however its inputs switch: a common Lyapunov function.

The function is |T x|². It falls along every run if the symmetric part of T A T⁻¹ is negative
definite at each vertex A of a polytope around the state matrices. Whatever proposes T, only the
eigenvalues in `violations` decide.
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

#: A margin is this many times the rounding that one product of the matrices can leave.
_SAFETY = 20
#: The entries of the partial sums that the check follows at once. Beyond them, it proves nothing.
_MOST_ENTRIES = 200_000
#: A semidefinite program gains so many violated vertices at a time, in so many rounds at most.
_ADDED, _ROUNDS = 4, 8
#: A program's work is its vertices times the cube of its unknowns, and at least the first figure.
#: All programs for one model may do the second, which takes about a second.
_LEAST_WORK, _MOST_WORK = 2e6, 1e8
#: The range of the parameters is cut into so many cells at most, none narrower than this.
_MOST_CELLS, _NARROWEST = 256, 1e-3


class Polytope:
    """The matrices ``centre + Σ_g terms[g][j_g]`` as vertices, for any choice of the j_g."""

    def __init__(self, F: Array, parts: list[Array]) -> None:
        """For the inputs in the sum of these parts, as `Region.enclosure` gives them."""
        parts = [part[:, : len(F) - 1] for part in parts]
        self.centre = F[0] + sum(np.tensordot(part.mean(0), F[1:], 1) for part in parts)
        self.terms = [np.tensordot(part - part.mean(0), F[1:], 1) for part in parts]
        self.size = sum(la.norm(M, axis=(1, 2)).max() for M in [F[:1], *self.terms])

    def violations(self, T: Array) -> tuple[float, Array]:
        """A figure that is negative if T is a certificate, and the worst vertices that break it.

        The terms are chosen one at a time, with an upper bound in place of those that are left.
        Only the choices that this bound does not settle are followed further.
        """
        inverse, r = np.linalg.inv(T), len(T)
        margin = _SAFETY * r * EPS * np.linalg.cond(T) * (self.size + la.norm(self.centre))
        decay, axes = np.linalg.eigh(-symmetric(T @ self.centre @ inverse))
        if not decay[0] > 2 * margin:
            return math.inf, self.centre[None]
        axes = axes / np.sqrt(decay - margin)  # in which the centre has the form -I
        left, right = axes.T @ T, inverse @ axes
        terms = sorted(self.terms, key=lambda M: -la.norm(symmetric(left @ M @ right)))
        forms = [symmetric(left @ M @ right) for M in terms]
        bounds = [_upper_bound(form) for form in forms]
        sums, vertices, lost = -np.eye(r)[None], self.centre[None], -math.inf
        worst, most = -1.0, max(_MOST_ENTRIES // r**2, _ADDED)
        for k, (term, form) in enumerate(zip(terms, forms, strict=True)):
            sums = (sums[:, None] + form).reshape(-1, r, r)
            values = np.linalg.eigvalsh(sums + sum(bounds[k + 1 :]))[:, -1]
            ranked = np.argsort(-values)[: np.count_nonzero(values >= 0)]
            if len(ranked) > most:
                lost, most = max(lost, values[ranked[_ADDED]]), _ADDED
            kept, worst = ranked[:most], values.max()
            sums, vertices = sums[kept], vertices[kept // len(term)] + term[kept % len(term)]
            if not len(kept):
                break
        return float(max(worst, lost)), vertices[:_ADDED]


def symmetric(M: Array) -> Array:
    """The symmetric part of a matrix, or of each in a stack."""
    return (M + M.mT) / 2


def _upper_bound(forms: Array) -> Array:
    """A symmetric matrix that is above each of these."""
    bound = forms[0]
    for form in forms[1:]:
        values, vectors = np.linalg.eigh(form - bound)
        bound = bound + (vectors * values.clip(0)) @ vectors.T
    return bound


def is_certified(F: Array, region: Region) -> bool:
    """Whether a Lyapunov function was found and checked for every value of the parameters.

    A run never leaves its cell of the parameters' range, so each cell may have a function of its
    own. A cell without one is halved.
    """
    is_fixed = region.rates[: region.bilinear] == 0
    cells, prover = [(-np.ones(region.bilinear), np.ones(region.bilinear))], _Prover()
    if Polytope(F, region.enclosure(*cells[0])).violations(np.eye(F.shape[1]))[0] < 0:
        return True
    F = balanced(F)[0]
    for _ in range(2 * _MOST_CELLS):
        low, high = cells.pop()
        if not prover.proves(Polytope(F, region.enclosure(low, high))):
            widths = is_fixed * (high - low)
            if widths.max(initial=0) < _NARROWEST:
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
    """Cheap choices of T: the states as they are, the centre's modes, and a Lyapunov solution."""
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
        for _ in range(len(A)):  # each mode is scaled to drive the others as much as they drive it
            weights = weights**0.5 * ((weights @ links) / (links @ (1 / weights))) ** 0.25
        yield np.linalg.cholesky(((W.conj().T * weights) @ W).real).T
    with contextlib.suppress(np.linalg.LinAlgError):
        yield np.linalg.cholesky(symmetric(la.solve_continuous_lyapunov(A.T, -eye))).T


class _Prover:
    """Tries the cheap functions, and then semidefinite programs while their budget lasts."""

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
        for _ in range(_ROUNDS if math.isfinite(figure) else 0):
            active = np.concatenate([active, vertices])
            work = max((len(active) + 1) * math.comb(len(base) + 1, 2) ** 3, _LEAST_WORK)
            if not len(vertices) or self._work + work > _MOST_WORK:
                break
            self._work += work
            if (solved := _solve_program(polytope.centre, active, base)) is None:
                break
            figure, vertices = polytope.violations(solved)
            if figure < 0:
                return True
        return False


def _solve_program(centre: Array, vertices: Array, base: Array) -> Array | None:
    """The T with the largest margin at these vertices, beside that of `base` at the centre."""
    import clarabel

    r, inverse = len(base), np.linalg.inv(base)
    decay, axes = np.linalg.eigh(-symmetric(base @ centre @ inverse))
    base, inverse = axes.T @ base, inverse @ axes
    rows, columns = np.tril_indices(r)
    weights, count = np.where(rows == columns, 1, math.sqrt(2)), len(rows)
    # The unknowns are the entries of P, in units that give the constraints entries near 1.
    basis = np.zeros((count, r, r))
    basis[np.arange(count), rows, columns] = 1
    basis = symmetric(basis) / np.sqrt(np.outer(decay, 1 / decay) + np.outer(1 / decay, decay))
    A = base @ np.concatenate([centre[None], vertices]) @ inverse
    forms = symmetric(basis @ A[:, None]) / np.sqrt(np.outer(decay, decay))
    blocks = (forms[:, :, rows, columns] * weights).mT.reshape(-1, count)
    identity = 1.0 * (rows == columns)
    # The last unknown is the margin t, with forms + t I ⪯ 0. The trace of P is fixed.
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
