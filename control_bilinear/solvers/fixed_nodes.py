"""Nodes that a penalty fixes: a huge A_ii, whose pole would drown the others in rounding.

Such a node follows its neighbours and the inputs at once. It still does, for all that the other
states can tell, if E_ii is raised until its pole is only some thousand times faster than theirs.
That keeps the states, the steady states and any symmetry.
"""

import numpy as np
import scipy.sparse as sp

from .._linalg.factor import Factor
from .._linalg.mass import Mass
from .._linalg.matrices import Array, Matrix
from ..equation.quadrature import damping_of
from ..equation.spec import NormSpec
from ..intervals import finite_bands
from ..system.dynamics import Dynamics
from .scaling import OFF_ROUND
from .sparse.spectrum import power_iteration

#: Poles that span more than this leave the slowest under five digits. n states may span n² anyway.
_SPAN = 1e11
#: A fixed node stays this many times faster than the rest at least, and with few states more:
#: its pole is put at this share of the span.
_LEAST_GAP, _SHARE = 1e3, 1e-2
#: Slowing may drop this share of the squared H2 norm, about what rounding costs without it.
_NEGLIGIBLE = 1e-6


def _slowed(dynamics: Dynamics, changes: Array | float, fastest: float) -> Dynamics:
    """The plant with its fixed nodes slowed, or the same object if it has none.

    `changes` is the most that the inputs add to each A_ii, and `fastest` their highest frequency.
    """
    n, masses, diagonal = len(dynamics.B), _masses(dynamics), dynamics.A.diagonal()
    if not masses.all():
        return dynamics
    rates = -diagonal / masses - abs(changes / masses)
    levels = np.sort(np.maximum(abs(diagonal / masses), fastest))[:-1]
    span = max(_SPAN / n**2, _LEAST_GAP / _SHARE)
    is_gap = np.append(levels[1:], np.inf) > _LEAST_GAP * levels
    for level in levels[is_gap & (span * levels < rates.max())]:
        fixed = rates > _LEAST_GAP * level
        links = abs(sp.csr_array(dynamics.A) - sp.diags_array(diagonal * fixed))
        rest = max(level, _radius(links, ~fixed / abs(masses)))
        if not 0 < rest < min(rates[fixed].min() / _LEAST_GAP, rates.max() / span):
            continue
        target = _SHARE * span * rest
        raised = masses * np.maximum(rates / target, 1)
        # Fast states that drive each other, or that close a fast loop, are no fixed nodes.
        among = links[fixed][:, fixed] != 0
        if not (among != among.T).nnz and _radius(links, 1 / abs(raised)) ** 2 < 10 * target * rest:
            E = sp.csc_array(sp.eye_array(n) if dynamics.E is None else dynamics.E)
            E = E + sp.diags_array(raised - masses)
            return dynamics._replace(mass=Mass(E if sp.issparse(dynamics.A) else E.toarray()))
    return dynamics


def _masses(dynamics: Dynamics) -> Array:
    return np.ones(len(dynamics.B)) if dynamics.E is None else dynamics.E.diagonal()


def _radius(links: Matrix, rows: Array) -> float:
    return power_iteration(lambda x: rows * (links @ x), np.ones(len(rows)))[0]


def slowed_in_range(dynamics: Dynamics, inputs: Array, fastest: float) -> Dynamics:
    """Like `_slowed`, for the range that these rows of inputs span."""
    low, high = inputs.min(0), inputs.max(0)
    pairs = zip(dynamics.inputs, dynamics.N, strict=True)
    changes = sum((high[k] - low[k]) / 2 * abs(Nk.diagonal()) for k, Nk in pairs)
    centred = dynamics._replace(A=dynamics.state_matrix((low + high) / 2))
    return dynamics._replace(mass=_slowed(centred, changes, fastest).mass)


def slowed_for_norm(dynamics: Dynamics, spec: NormSpec) -> Dynamics:
    """Like `_slowed`, unless the fast poles count in the norm, as when they feed u through to y."""
    n, (on_N, on_B), interval = len(dynamics.B), spec.factors(dynamics), spec.interval
    masses, bands = _masses(dynamics), finite_bands(interval)
    noise = sum((gain * Nk.diagonal()) ** 2 for gain, Nk in zip(on_N, dynamics.N, strict=True))
    fastest = max((band.high for band in bands), default=damping_of(interval, 0))
    plant = _slowed(dynamics, noise / abs(masses) / _NEGLIGIBLE, fastest)
    if plant is dynamics:
        return dynamics
    # A pole -r with the residue h adds h² / 2r to the squared norm, which is above 2s G(s)².
    rates, fixed = abs(dynamics.A.diagonal() / masses), _masses(plant) != masses
    B, s = dynamics.B * on_B, OFF_ROUND * max(np.median(rates[~fixed]) / n**2, fastest)
    jump, X = dynamics.mass.solve(B) - plant.mass.solve(B), Factor(plant.pencil(s), False).solve(B)
    residue, gain = (np.linalg.norm(Z if plant.C is None else plant.C @ Z) for Z in (jump, X))
    if residue**2 > 4 * _NEGLIGIBLE * rates[fixed].min() * s * gain**2 and not bands:
        return dynamics
    # If B drives the nodes, theirs is nearly all the energy. Scaled rows leave no energy to go by.
    energies = abs(_masses(plant)) * (X**2).sum(1)
    is_driven = energies[fixed].sum() > energies[~fixed].sum()
    return plant.scaled(masses / _masses(plant), np.ones(n)) if is_driven else plant
