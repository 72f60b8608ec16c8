"""Rewrites a plant in an equivalent form whose projections are accurate and stable."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from ..._linalg.mass import Mass
from ..._linalg.matrices import Array, Matrix, is_symmetric
from ...system.dynamics import Dynamics
from ..scales import reached_states

#: Maximum log2 of the ratio between the row scales that symmetrize E. An E that needs a wider range
#: is nonsymmetric because of upwinding, and is left unscaled.
_MAX_LOG2_SPAN = 20


def simplified(plant: Dynamics, starts: Array) -> tuple[Dynamics, Array, Matrix]:
    """The simplified plant, its initial states, and the matrix that maps its states back.

    States that stay at zero are removed. They would pick up the projection's rounding errors, and
    the rows of fixed (Dirichlet) nodes would hide the symmetry that keeps a projection stable. The
    equations are also scaled to make E symmetric, if that is possible.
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
    """Row scales d that make diag(d) E symmetric, so that it defines an energy; else all ones."""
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
        fits = np.ptp(np.log2(rows)) < _MAX_LOG2_SPAN and is_symmetric(sp.diags_array(rows) @ E)
    return rows if fits else np.ones(len(rows))
