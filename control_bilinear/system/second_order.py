"""Mechanical models, from their mass, damping and stiffness."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._arguments.alignment import aligned
from .._arguments.arrays import check_shape, real_matrix
from .._arguments.names import check_labels
from .._linalg.factor import Factor
from .._linalg.matrices import Matrix
from .bilinear import BilinearSS
from .matrices import (
    Labels,
    Matrices,
    read_input_matrix,
    read_matrices,
    read_output_matrix,
    split_couplings,
)
from .triangles import halves, warn_of_halves

#: For each matrix, whether its axes run over positions (x), inputs (u) or outputs (y).
AXES = dict(K="xx", M="xx", D="xx", N_damping="uxx", N_stiffness="uxx", B="xu", C="yx", Cv="yx")


def second_order(
    M: Any,
    D: Any,
    K: Any,
    B: Any,
    C: Any,
    *,
    Cv: Any = None,
    N_damping: Any = None,
    N_stiffness: Any = None,
    name: str | None = None,
    inputs: Labels = None,
    outputs: Labels = None,
    states: Labels = None,
) -> BilinearSS:
    r"""Create a bilinear system from a mechanical model whose inputs vary dampers or springs.

    .. math::

        M \ddot q + \Big(D + \sum_k u_k N^d_k\Big) \dot q + \Big(K + \sum_k u_k N^s_k\Big) q = B u,
        \qquad y = C q + C_v \dot q

    Parameters
    ----------
    M, D, K : (n, n) array_like or sparse
        The mass, which must be nonsingular, the damping and the stiffness. `D` or `K` may be
        ``None`` or 0.
    B : (n, m) array_like or None
        The forces, with a zero column for an input that only varies a damper or spring.
    C, Cv : (p, n) array_like or None
        The output matrices of the positions and of the velocities; ``None`` is zero.
    N_damping, N_stiffness : sequence of m (n, n) matrices, optional
        What each input adds to `D` and to `K`, given as `N` is for `BilinearSS`.
    name, inputs, outputs : optional
        As for `BilinearSS`.
    states : list of str, optional
        Names for all 2n states, or for the n positions; a velocity then gets a ``'`` appended.

    Returns
    -------
    BilinearSS
        A system with the state :math:`(q, \dot q)`, sparse if `M`, `D` or `K` is.

    Warns
    -----
    BilinearWarning
        If a matrix looks like one triangle of a symmetric one. It is used as it is given.

    Examples
    --------
    >>> sys = cb.second_order(2, 0.1, 50, [0, 1], 1, N_damping=[1, None],
    ...                       inputs=["damper", "force"], states="z")
    >>> sys.state_labels, sys.operating_point([3, 100]).outputs
    (['z', "z'"], array([2.]))
    """
    given = dict(M=M, D=D, K=K, B=B, C=C, Cv=Cv, N_damping=N_damping, N_stiffness=N_stiffness)
    given, names = aligned(given, AXES, dict(inputs=inputs, outputs=outputs, states=states))
    matrices, cause = first_order_form(**given)
    sys = mechanical_system(matrices, name=name, **names)
    warn_of_halves(cause)
    return sys


def mechanical_system(matrices: Matrices, states: Any = None, **others: Any) -> BilinearSS:
    """Build the `BilinearSS` of matrices from `first_order_form`.

    If `states` names only the positions, each velocity gets its position's name with a prime.
    """
    return BilinearSS._of(matrices, states=_state_names(states, len(matrices.B) // 2), **others)


def first_order_form(
    M: Any, D: Any, K: Any, B: Any, C: Any, Cv: Any, N_damping: Any, N_stiffness: Any
) -> tuple[Matrices, str]:
    """The first-order matrices in the state (q, q'), and the result of `halves`.

    That result is a message if a given matrix looks like one triangle of a symmetric matrix, and
    otherwise empty.
    """
    sparse = any(map(sp.issparse, (M, D, K)))
    M = real_matrix(M, "M")
    n = M.shape[0]
    if M.shape != (n, n) or n == 0:
        raise ValueError(f"M has shape {M.shape}; expected a square matrix, at least (1, 1)")

    def square(value: Any, name: str) -> Matrix:
        if value is None or (np.isscalar(value) and value == 0):
            return sp.csc_array((n, n))
        return sp.csc_array(check_shape(real_matrix(value, name), name, (n, n)))

    def first_order(*blocks: list[Matrix | None]) -> Matrix:
        matrix = sp.block_array(list(blocks), format="csc")
        return matrix if sparse else matrix.toarray()

    varied = {"N_stiffness": N_stiffness, "N_damping": N_damping}
    if B is None:
        B = np.zeros((n, max(len(split_couplings(N, n, None, key)) for key, N in varied.items())))
    B = read_input_matrix(B, n)
    springs, dampers = (
        [square(Nk, f"{key}[{k}]") for k, Nk in enumerate(split_couplings(N, n, B.shape[1], key))]
        for key, N in varied.items()
    )
    zero, eye = sp.csc_array((n, n)), sp.eye_array(n)
    K, D = square(K, "K"), square(D, "D")
    try:
        Factor(M)
    except np.linalg.LinAlgError:
        raise ValueError(
            "M is singular. Write the model in first order, without velocities for the "
            "coordinates that have no mass, and call descriptor."
        ) from None
    terms = {f"N_stiffness[{k}]": Nk for k, Nk in enumerate(springs)}
    terms |= {f"N_damping[{k}]": Nk for k, Nk in enumerate(dampers)}
    matrices = read_matrices(
        first_order([zero, eye], [-K, -D]),
        [first_order([zero, zero], [-s, -d]) for s, d in zip(springs, dampers, strict=True)],
        np.vstack([np.zeros_like(B), B]),
        _sensors(C, Cv, n),
        None,
        first_order([eye, None], [None, sp.csc_array(M)]),
    )
    return matrices, halves({"M": M, "K": K, "D": D, **terms})


def _sensors(C: Any, Cv: Any, n: int) -> Matrix:
    if C is None and Cv is None:
        raise ValueError("C and Cv are both None, so the model has no output; give either")
    C = None if C is None else read_output_matrix(C, n)
    Cv = np.zeros_like(C) if Cv is None else read_output_matrix(Cv, n, "Cv")
    C = np.zeros_like(Cv) if C is None else C
    return np.hstack([C, check_shape(Cv, "Cv", C.shape)])


def _state_names(states: Any, n: int) -> Labels:
    if isinstance(states, str) or (np.iterable(states) and len(states := list(states)) == n):
        names = check_labels(states, "states", n)
    elif states is None:
        names = [f"q[{i}]" for i in range(n)]
    else:
        return states
    assert isinstance(names, list)
    return names + [f"{name}'" for name in names]
