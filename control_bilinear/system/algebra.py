"""Interconnections whose result is again bilinear, computed on `Matrices` tuples."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from .._linalg.matrices import Array, Matrix
from .matrices import Matrices


def static(gain: Array) -> Matrices:
    """The static system y = gain @ u, which has no states."""
    p, m = gain.shape
    empty = np.zeros((0, 0))
    B, C = np.zeros((0, m)), np.zeros((p, 0))
    return Matrices(empty, (empty,) * m, B, C, gain, None, np.zeros(0), np.zeros(p))


def parallel(first: Matrices, second: Matrices) -> Matrices:
    """The parallel connection: both systems get the same input, and their outputs are added."""
    if first.D.shape != second.D.shape:
        raise ValueError(
            f"cannot add systems with (outputs, inputs) = {first.D.shape} and {second.D.shape}"
        )
    return Matrices(
        _diagonal(first.A, second.A),
        tuple(map(_diagonal, first.N, second.N)),
        np.vstack([first.B, second.B]),
        np.hstack([first.C, second.C]),
        first.D + second.D,
        _mass(first, second),
        np.append(first.drift, second.drift),
        first.offset + second.offset,
    )


def after_gain(sys: Matrices, gain: Array) -> Matrices:
    """The system driven by u = gain @ v."""
    if len(gain) != len(sys.N):
        raise ValueError(f"the gain has shape {gain.shape}; expected {len(sys.N)} rows")
    N = tuple(sum(g * Nk for g, Nk in zip(column, sys.N, strict=True)) for column in gain.T)
    return sys._replace(N=N, B=sys.B @ gain, D=sys.D @ gain)


def selected(sys: Matrices, outputs: list[int], inputs: list[int]) -> Matrices:
    """The subsystem with the listed outputs and inputs. The other inputs are set to zero."""
    return sys._replace(
        N=tuple(sys.N[k] for k in inputs),
        B=sys.B[:, inputs],
        C=sys.C[outputs],
        D=sys.D[np.ix_(outputs, inputs)],
        offset=sys.offset[outputs],
    )


def filtered(sys: Matrices, after: Matrices) -> Matrices:
    """The series connection in which the output of `sys` drives the linear system `after`."""
    if after.D.shape[1] != len(sys.C):
        raise ValueError(
            f"the system on the left has {after.D.shape[1]} inputs; expected {len(sys.C)}"
        )
    n, added = len(sys.B), len(after.B)
    drive = sp.csc_array(np.vstack([np.zeros((n, len(sys.C))), after.B]))
    sense = sp.csc_array(np.hstack([sys.C, np.zeros((len(sys.C), added))]))
    return Matrices(
        _diagonal(sys.A, after.A) + drive @ sense,
        tuple(_diagonal(Nk, np.zeros((added, added))) for Nk in sys.N),
        np.vstack([sys.B, after.B @ sys.D]),
        np.hstack([after.D @ sys.C, after.C]),
        after.D @ sys.D,
        _mass(sys, after),
        np.append(sys.drift, after.B @ sys.offset),
        after.D @ sys.offset,
    )


def _diagonal(first: Matrix, second: Matrix) -> Matrix:
    if sp.issparse(first) or sp.issparse(second):
        return sp.block_diag([sp.csc_array(first), sp.csc_array(second)], format="csc")
    return la.block_diag(first, second)


def _mass(*systems: Matrices) -> Matrix | None:
    """The block-diagonal mass matrix of two systems, or None if neither has an E."""
    if all(sys.E is None for sys in systems):
        return None
    first, second = (
        (sp.eye_array if sp.issparse(sys.A) else np.eye)(len(sys.B)) if sys.E is None else sys.E
        for sys in systems
    )
    return _diagonal(first, second)
