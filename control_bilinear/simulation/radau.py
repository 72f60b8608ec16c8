"""Radau IIA collocation, which is stiffly accurate, and linear for a bilinear model."""

from typing import NamedTuple

import numpy as np

from .._linalg.matrices import Array

#: Four stages give the order 7, for two complex solves in each iteration.
STAGES = 4
#: Error estimates and iterations solve with s E - A at one value of the inputs. Where another value
#: takes stiffness away, that makes a large error look small. So a step is trusted only while the
#: spectral radius of (s E - A)⁻¹ Σ Δu_k N_k is below this, which limits the factor to 4.
SAFE_RADIUS = 0.75
#: Within that limit, a stiff mode's error at the right end was seen to be 45 times its estimate at
#: the left end. So estimates are multiplied by 1 + this times the radius over the step itself.
RADIUS_WEIGHT = 80.0


class Radau(NamedTuple):
    """The method's coefficients."""

    #: The left end of the step, and then the stages, as fractions of it.
    nodes: Array
    #: From the stages' increments to their polynomial's slope at the left end, and at the stages.
    left_slope: Array
    slopes: Array
    #: The eigenvalues of `slopes` without their conjugates, and the maps to and from their modes.
    shifts: Array
    to_modes: Array
    from_modes: Array


def radau(stages: int) -> Radau:
    """The method of the order 2 stages - 1."""
    legendre = np.zeros(stages + 1)
    legendre[-2:] = -1, 1
    inner = np.sort(np.polynomial.legendre.legroots(legendre).real)[:-1]
    nodes = np.concatenate([[0], (inner + 1) / 2, [1]])
    left, slopes = np.split(_differentiation(nodes)[:, 1:], [1])
    values, vectors = np.linalg.eig(slopes)
    upper = sorted(np.flatnonzero(values.imag >= 0), key=lambda k: values[k].imag)
    twins = 1 + (values[upper].imag > 0)
    modes = values[upper], np.linalg.inv(vectors)[upper], twins * vectors[:, upper]
    return Radau(nodes, left[0], slopes, *modes)


def _differentiation(nodes: Array) -> Array:
    gaps = nodes[:, None] - nodes + np.eye(len(nodes))
    weights = 1 / gaps.prod(1)
    slopes = weights / weights[:, None] / gaps
    return slopes - np.diag(slopes.sum(1))


NODES, LEFT_SLOPE, SLOPES, SHIFTS, TO_MODES, FROM_MODES = radau(STAGES)

_powers = np.arange(1, STAGES + 1)
#: From one step's increments to a guess at those of the next step of the same length.
EXTRAPOLATION = ((1 + NODES[1:, None]) ** _powers - 1) @ np.linalg.inv(NODES[1:, None] ** _powers)
