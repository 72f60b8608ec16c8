"""Radau IIA collocation, which is stiffly accurate, and linear for a bilinear model."""

import numpy as np

from .._linalg.matrices import Array

#: Four stages give the order 7.
STAGES = 4


def _nodes() -> Array:
    legendre = np.zeros(STAGES + 1)
    legendre[-2:] = -1, 1
    inner = np.sort(np.polynomial.legendre.legroots(legendre).real)[:-1]
    return np.concatenate([[0], (inner + 1) / 2, [1]])


def _differentiation(nodes: Array) -> Array:
    gaps = nodes[:, None] - nodes + np.eye(len(nodes))
    weights = 1 / gaps.prod(1)
    slopes = weights / weights[:, None] / gaps
    return slopes - np.diag(slopes.sum(1))


#: The start of the step, and then the stages, as fractions of it.
NODES = _nodes()
#: From the stages' increments to the slope of their polynomial: at the start, and at the stages.
START_SLOPE, SLOPES = np.split(_differentiation(NODES)[:, 1:], [1])
START_SLOPE = START_SLOPE[0]

_values, _vectors = np.linalg.eig(SLOPES)
_upper = sorted(np.flatnonzero(_values.imag > 0), key=lambda k: _values[k].imag)
#: One of each conjugate pair of eigenvalues of `SLOPES`, and the maps to and from their modes.
SHIFTS = _values[_upper]
TO_MODES, FROM_MODES = np.linalg.inv(_vectors)[_upper], 2 * _vectors[:, _upper]

_powers = np.arange(1, STAGES + 1)
#: From one step's increments to a guess at those of the next step of the same length.
EXTRAPOLATION = ((1 + NODES[1:, None]) ** _powers - 1) @ np.linalg.inv(NODES[1:, None] ** _powers)
