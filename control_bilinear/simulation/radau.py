"""Coefficients of Radau IIA collocation.

The method is stiffly accurate, and its stage equations are linear for a bilinear model.
"""

from typing import NamedTuple

import numpy as np

from .._linalg.matrices import Array

#: Number of stages. Four give the order 7, and cost two complex solves per iteration.
STAGES = 4
#: Largest spectral radius of (s E - A)⁻¹ Σ Δu_k N_k at which a step is trusted. Error estimates and
#: iterations solve with s E - A at one value of the inputs. If the model is less stiff at another
#: value, that solve makes a large error look small, by up to 1 / (1 - radius) = 4.
SAFE_RADIUS = 0.75
#: Error estimates are multiplied by 1 + RADIUS_WEIGHT · radius, where the radius is that of
#: `SAFE_RADIUS` for the change of the inputs within the step. Even at a safe radius, a stiff mode's
#: error at the right end of a step was seen to be 45 times its estimate at the left end.
RADIUS_WEIGHT = 80.0


class Radau(NamedTuple):
    """The coefficients of a Radau IIA method, for a step of length 1."""

    #: The time 0, followed by the times of the stages, of which the last is 1.
    nodes: Array
    #: Differentiation matrices: they map the stage increments x(t_j) - x(0) to the derivative of
    #: the collocation polynomial at the time 0 (`left_slope`) and at the stages (`slopes`).
    left_slope: Array
    slopes: Array
    #: The eigenvalues of `slopes`, one of each conjugate pair. `to_modes` maps stage values to the
    #: coordinates in their eigenvectors, and the real part of `from_modes` times those maps back.
    shifts: Array
    to_modes: Array
    from_modes: Array


def radau(stages: int) -> Radau:
    """The Radau IIA method with `stages` stages, whose order is 2 · stages - 1."""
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
#: Maps the stage increments of one step to an initial guess for the next step of the same length.
EXTRAPOLATION = ((1 + NODES[1:, None]) ** _powers - 1) @ np.linalg.inv(NODES[1:, None] ** _powers)
