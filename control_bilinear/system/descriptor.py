"""Descriptor models of index 1, whose algebraic variables are eliminated by substitution."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._arguments.alignment import aligned
from .._arguments.names import check_labels
from .._linalg.matrices import Array, Matrix, is_symmetric
from .._linalg.nullspace import NullSpaces, null_spaces
from .._linalg.rounded import Rounded
from .bilinear import BilinearSS
from .matrices import AXES, Labels, Matrices, read_matrices
from .triangles import halves_in_first_order, warn_of_halves

#: Maximum number of equations or outputs that an error message lists, for legibility.
_MAX_LISTED_INDICES = 8
#: Maximum number of algebraic variables in a combined state name such as 'v1 - v2'.
_MAX_TERMS_IN_NAME = 3


def descriptor(
    E: Any,
    A: Any,
    N: Any,
    B: Any,
    C: Any,
    D: Any = None,
    *,
    drift: Any = None,
    offset: Any = None,
    name: str | None = None,
    inputs: Labels = None,
    outputs: Labels = None,
    states: Labels = None,
) -> BilinearSS:
    r"""Create a bilinear system from a model of index 1, whose E may be singular.

    .. math:: E \dot x = A x + \sum_k u_k N_k x + B u + \text{drift}, \qquad
              y = C x + D u + \text{offset}

    The algebraic equations are solved and substituted, exactly and in any units. The states that
    remain keep their names and order. Where E holds only a combination of states, as a floating
    capacitor does, that combination remains, under a name such as ``'v1 - v2'``.

    Parameters
    ----------
    E : (n, n) array_like or sparse
        The mass matrix.
    A, N, B, C, D, drift, offset
        As for `BilinearSS`.
    name, inputs, outputs, states : optional
        As for `BilinearSS`; `states` names all n variables.

    Returns
    -------
    BilinearSS
        A system with rank(E) states, sparse if `A` is. States that touch the same connected
        group of algebraic variables become coupled to each other.

    Raises
    ------
    ValueError
        If the index is higher than 1, or if the substitution would give products of inputs, or
        of an input and a state in an output. The message lists the equations at fault.

    Examples
    --------
    The middle node of this circuit has no capacitor:

    >>> G = np.array([[2, -1, 0], [-1, 2, -1], [0, -1, 1]])
    >>> sys = cb.descriptor(np.diag([1, 0, 1]), -G, None, [1, 0, 0], [0, 1, 0],
    ...                     states=["v1", "v2", "v3"])
    >>> sys.state_labels, sys.C
    (['v1', 'v3'], array([[0.5, 0.5]]))
    """
    given = dict(A=A, N=N, B=B, C=C, D=D, E=E, drift=drift, offset=offset)
    given, names = aligned(given, AXES, dict(inputs=inputs, outputs=outputs, states=states))
    matrices = read_matrices(**given)
    sys = without_algebraic_states(matrices, name=name, **names)
    warn_of_halves(halves_in_first_order(matrices))
    return sys


def without_algebraic_states(given: Matrices, states: Labels = None, **others: Any) -> BilinearSS:
    """Do the work of `descriptor` on matrices that `read_matrices` has already checked."""
    names = check_labels(states, "states", len(given.B))
    labels = [f"x[{i}]" for i in range(names)] if isinstance(names, int) else names
    rng = np.random.default_rng(0)
    split = null_spaces(Rounded.of(sp.eye_array(len(labels)) if given.E is None else given.E, rng))
    if not len(split.rows):
        raise ValueError("E is zero, so the model has no differential equation and no state")
    if len(split.rows) < len(labels):
        given = _eliminate(given, split, rng)
    remaining = _remaining_names(labels, split)
    return BilinearSS._of(given, states=remaining, **others)


def _eliminate(given: Matrices, split: NullSpaces, rng: np.random.Generator) -> Matrices:
    """Eliminate the algebraic variables, given the null spaces `split` of E.

    The algebraic equations are solved for x = (X + Σ u_k X_k) z, where z holds the remaining
    states, and x is substituted in the other equations. Both x and z get an extra last entry fixed
    at 1, so that b_k is the last column of N_k, the drift that of A, and the offset that of C.
    """

    def joined(matrix: Matrix, column: Array) -> Rounded:
        return Rounded.of(sp.hstack([sp.csr_array(matrix), sp.csr_array(column[:, None])]), rng)

    n, (rows, columns, left, right) = len(given.B), split
    A, C = joined(given.A, given.drift), joined(given.C, given.offset)
    N = [joined(Nk, b) for Nk, b in zip(given.N, given.B.T, strict=True)]
    eye = Rounded.identity(n + 1)
    kept, algebraic = eye[:, np.concatenate([columns, [n]])], eye[:, :n] @ right
    constraint = left @ A @ algebraic
    if (free := null_spaces(constraint).left).value.shape[0]:
        raise ValueError(
            f"the model has an index above 1, or no unique solution: the algebraic part of "
            f"{_listed('equation', (free @ left).T.certain_rows())} does not fix the algebraic "
            "variables. Look for a constraint among states alone, such as a loop of capacitors "
            "and voltage sources, and for a part that is connected to nothing."
        )
    X = kept - algebraic @ constraint.solve(left @ A @ kept)
    forces = [Nk @ X for Nk in N]
    moves = [algebraic @ constraint.solve(left @ force) for force in forces]  # moves[k] = -X_k
    seen = [C @ move for move in moves]
    _require_bilinear(N, moves, seen, [left @ force for force in forces], left)
    state, output = (A[rows] @ X).value, (C @ X).value.toarray()
    couplings = [(f[rows] - A[rows] @ move).value for f, move in zip(forces, moves, strict=True)]

    def square(matrix: Matrix) -> Matrix:
        return matrix if sp.issparse(given.A) else matrix.toarray()

    def last_columns(matrices: list[Matrix]) -> Array:
        return np.hstack([matrix[:, [-1]].toarray() for matrix in matrices])

    reduced, mass = state[:, :-1], sp.csr_array(given.E)
    if is_symmetric(mass) and is_symmetric(given.A):
        reduced = (reduced + reduced.T) / 2
    return Matrices(
        square(reduced),
        tuple(square(Nk[:, :-1]) for Nk in couplings),
        last_columns(couplings),
        output[:, :-1],
        given.D - last_columns([part.value for part in seen]),
        square(mass[rows][:, columns]),
        last_columns([state])[:, 0],
        output[:, -1],
    )


def _require_bilinear(
    N: list[Rounded], moves: list[Rounded], seen: list[Rounded], loads: list[Rounded], left: Rounded
) -> None:
    """Raise a `ValueError` unless the substitution x = (X + Σ u_k X_k) z leaves a bilinear model.

    Products u_j u_k vanish if N_j X_k + N_k X_j = 0. The output has no product of an input and a
    state if C X_k is zero outside its last column. `moves[k]` is -X_k, and `seen[k]` is -C X_k.
    `loads[k]` is the term that input k adds to the algebraic equations, and `left` is the left null
    space of E; these two serve to name the equations at fault.
    """

    def through(load: Rounded) -> str:
        return _listed("equation", left[load.certain_rows()].T.certain_rows())

    for j, k in itertools.combinations_with_replacement(range(len(N)), 2):
        if not (moves[j].value.nnz or moves[k].value.nnz):
            continue
        terms = N[j] @ moves[k], N[k] @ moves[j]
        if len(faults := (terms[0] + terms[1]).certain_rows()):
            j, k = (j, k) if len(terms[0].certain_rows()) else (k, j)
            raise ValueError(
                f"the result would not be bilinear: in {_listed('equation', faults)}, N[{j}] "
                f"multiplies algebraic variables that input {k} moves, through the algebraic "
                f"{through(loads[k])}. Give those variables a small mass or capacitance in E."
            )
    for k, part in enumerate(seen):
        if len(faults := part[:, :-1].certain_rows()):
            raise ValueError(
                f"the result would not be bilinear: N[{k}] acts on the algebraic "
                f"{through(loads[k][:, :-1])}, so {_listed('output', faults)} would multiply "
                "states by an input. Measure a state instead, or give the algebraic variables a "
                "small mass or capacitance in E."
            )


def _listed(noun: str, indices: Array) -> str:
    omitted = len(indices) - _MAX_LISTED_INDICES
    more = f" and {omitted} more" if omitted > 0 else ""
    return f"{noun}{'s' * (len(indices) > 1)} {indices[:_MAX_LISTED_INDICES].tolist()}{more}"


def _remaining_names(labels: list[str], split: NullSpaces) -> list[str]:
    """The names of the states that remain after the elimination.

    If E acts only on a combination of x_i and algebraic variables, the name shows that combination,
    as in 'v1 - v2'.
    """
    names = [labels[i] for i in split.columns]
    algebraic = np.delete(np.array(labels, dtype=object), split.columns)
    shares = split.right.value[split.columns].sorted_indices()
    for i in np.flatnonzero(np.diff(shares.indptr)):
        terms = range(shares.indptr[i], shares.indptr[i + 1])
        for term in terms[:_MAX_TERMS_IN_NAME]:
            share, label = shares.data[term], algebraic[shares.indices[term]]
            names[i] += f" {'-' if share > 0 else '+'} {abs(share):.6g}*".replace(" 1*", " ")
            names[i] += label
        names[i] += " + ..." * (len(terms) > _MAX_TERMS_IN_NAME)
    return names
