"""The same plant, in a form whose projections are accurate and stable."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from ..._linalg.mass import Mass
from ..._linalg.matrices import Array, Matrix, is_symmetric
from ...system.dynamics import Dynamics
from ..scales import reached_states

#: Equations are scaled by up to so many powers of two; beyond that, E is skewed by upwinding.
_WIDEST_ROWS = 20


def simplified(plant: Dynamics, starts: Array) -> tuple[Dynamics, Array, Matrix]:
    """The plant, its starts, and the map of its states to the original ones.

    States that stay at zero are left out. They would show the projection's rounding, and the rows
    of fixed nodes would hide the symmetry that keeps it stable.
    """
    driven: Array = np.asarray(plant.drift_as_input().B.any(1) | starts.any(0))
    kept: Array = np.zeros_like(driven)
    kept[reached_states(plant, driven)] = True
    if not kept.all():
        plant, starts = _restricted(plant, kept), starts[:, kept]
    rows = _symmetrizing_rows(plant)
    if (rows != 1).any():
        plant = plant.scaled(rows, np.ones(len(rows)))
    return plant, starts, sp.eye_array(len(kept), format="csc")[:, kept]


def _restricted(plant: Dynamics, states: Array) -> Dynamics:
    """The plant in these states alone."""
    assert plant.C is not None
    A, *N = (sp.csr_array(M)[states][:, states] for M in (plant.A, *plant.N))
    mass = Mass(None if plant.E is None else sp.csr_array(plant.E)[states][:, states])
    drift = None if plant.drift is None else plant.drift[states]
    return plant._replace(
        A=A, N=tuple(N), B=plant.B[states], C=plant.C[:, states], mass=mass, drift=drift
    )


def _symmetrizing_rows(plant: Dynamics) -> Array:
    """Factors for the equations that make E symmetric, and so an energy; or else ones."""
    rows = np.ones(len(plant.B))
    if plant.E is None or is_symmetric(E := sp.csr_array(plant.E)):
        return rows
    order, parents = breadth_first_order(E * E.T != 0, 0)
    if len(order) < len(rows):
        return rows
    children, parents = order[1:], parents[order[1:]]
    ratios = abs(E[parents, children] / E[children, parents])
    with np.errstate(all="ignore"):
        for child, parent, ratio in zip(children, parents, ratios, strict=True):
            rows[child] = rows[parent] * ratio
        fits = np.ptp(np.log2(rows)) < _WIDEST_ROWS and is_symmetric(sp.diags_array(rows) @ E)
    return rows if fits else np.ones(len(rows))
