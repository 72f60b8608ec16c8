"""Regularization of fixed nodes: states held at a value by a penalty, that is, by a huge A_ii.

Finite-element codes impose Dirichlet conditions in this way. The pole of such a node is so fast
that rounding would destroy the other poles. The node follows its neighbours and the inputs almost
instantly, and as seen from the other states it still does if E_ii is raised until its pole is only
some thousand times faster than theirs. This module calls that slowing the node. Slowing preserves
the coordinates, the steady states and any symmetry.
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

#: Ratio of the fastest to the slowest pole above which rounding leaves the slowest fewer than five
#: digits. The poles of n ordinary states may already differ by n², so nodes are slowed once they
#: are faster than all the other states by this ratio divided by n².
_MAX_POLE_RATIO = 1e11
#: Minimum ratio of a fixed node's decay rate to that of the other states, even after slowing.
_MIN_SPEED_RATIO = 1e3
#: After slowing, the ratio of a fixed node's rate to that of the other states is 1% of the ratio
#: that triggers slowing. For plants with few states that is more than `_MIN_SPEED_RATIO`.
_SLOWED_RATIO_FRACTION = 1e-2
#: Largest relative change in the squared H2 norm that slowing may cause. Without slowing, rounding
#: would cause about the same error.
_MAX_NORM_LOSS = 1e-6


def _slowed(dynamics: Dynamics, changes: Array | float, fastest: float) -> Dynamics:
    """Return the plant with E_ii raised at its fixed nodes, or the same object if it has none.

    `changes` bounds the amount that the inputs add to each A_ii through the N_k. `fastest` is the
    highest frequency of interest, in rad/s, which a slowed node must still follow.
    """
    n, masses, diagonal = len(dynamics.B), _masses(dynamics), dynamics.A.diagonal()
    if not masses.all():
        return dynamics
    rates = -diagonal / masses - abs(changes / masses)
    levels = np.sort(np.maximum(abs(diagonal / masses), fastest))[:-1]
    span = max(_MAX_POLE_RATIO / n**2, _MIN_SPEED_RATIO / _SLOWED_RATIO_FRACTION)
    is_gap = np.append(levels[1:], np.inf) > _MIN_SPEED_RATIO * levels
    for level in levels[is_gap & (span * levels < rates.max())]:
        fixed = rates > _MIN_SPEED_RATIO * level
        links = abs(sp.csr_array(dynamics.A) - sp.diags_array(diagonal * fixed))
        rest = max(level, _radius(links, ~fixed / abs(masses)))
        if not 0 < rest < min(rates[fixed].min() / _MIN_SPEED_RATIO, rates.max() / span):
            continue
        target = _SLOWED_RATIO_FRACTION * span * rest
        raised = masses * np.maximum(rates / target, 1)
        # Fast states are not fixed nodes if one drives another in one direction only, or if they
        # form a feedback loop that stays fast after slowing.
        among = links[fixed][:, fixed] != 0
        if not (among != among.T).nnz and _radius(links, 1 / abs(raised)) ** 2 < 10 * target * rest:
            E = sp.csc_array(sp.eye_array(n) if dynamics.E is None else dynamics.E)
            E = E + sp.diags_array(raised - masses)
            return dynamics._replace(mass=Mass(E if sp.issparse(dynamics.A) else E.toarray()))
    return dynamics


def _masses(dynamics: Dynamics) -> Array:
    """The diagonal of E."""
    return np.ones(len(dynamics.B)) if dynamics.E is None else dynamics.E.diagonal()


def _radius(links: Matrix, rows: Array) -> float:
    """Estimate the spectral radius of diag(rows) @ links."""
    return power_iteration(lambda x: rows * (links @ x), np.ones(len(rows)))[0]


def slowed_in_range(dynamics: Dynamics, inputs: Array, fastest: float) -> Dynamics:
    """Slow the fixed nodes, for inputs within the range of the rows of `inputs`, shape (k, m).

    `fastest` is the highest frequency of those inputs, in rad/s.
    """
    low, high = inputs.min(0), inputs.max(0)
    pairs = zip(dynamics.inputs, dynamics.N, strict=True)
    changes = sum((high[k] - low[k]) / 2 * abs(Nk.diagonal()) for k, Nk in pairs)
    centred = dynamics._replace(A=dynamics.state_matrix((low + high) / 2))
    return dynamics._replace(mass=_slowed(centred, changes, fastest).mass)


def slowed_for_norm(dynamics: Dynamics, spec: NormSpec) -> Dynamics:
    """Slow the fixed nodes, unless their fast poles contribute to the H2 norm.

    They do contribute if, for example, an input drives a fixed node that an output reads.
    """
    n, (on_N, on_B), interval = len(dynamics.B), spec.factors(dynamics), spec.interval
    masses, bands = _masses(dynamics), finite_bands(interval)
    noise = sum((gain * Nk.diagonal()) ** 2 for gain, Nk in zip(on_N, dynamics.N, strict=True))
    fastest = max((band.high for band in bands), default=damping_of(interval, 0))
    plant = _slowed(dynamics, noise / abs(masses) / _MAX_NORM_LOSS, fastest)
    if plant is dynamics:
        return dynamics
    # A fast pole at -r with the residue h adds h² / (2 r) to the squared H2 norm. Compare that with
    # 2 s |G(s)|², a lower bound on the squared norm for any real s > 0, where G is the transfer
    # function.
    rates, fixed = abs(dynamics.A.diagonal() / masses), _masses(plant) != masses
    B, s = dynamics.B * on_B, OFF_ROUND * max(np.median(rates[~fixed]) / n**2, fastest)
    jump, X = dynamics.mass.solve(B) - plant.mass.solve(B), Factor(plant.pencil(s), False).solve(B)
    residue, gain = (np.linalg.norm(Z if plant.C is None else plant.C @ Z) for Z in (jump, X))
    if residue**2 > 4 * _MAX_NORM_LOSS * rates[fixed].min() * s * gain**2 and not bands:
        return dynamics
    # If B drives the slowed nodes, their raised E_ii makes them dominate the energy x' E x, in
    # which the sparse solver would project. Scaling their equations back to the original E_ii makes
    # the pencil nonsymmetric, so that the solver no longer uses that energy.
    energies = abs(_masses(plant)) * (X**2).sum(1)
    is_driven = energies[fixed].sum() > energies[~fixed].sum()
    return plant.scaled(masses / _masses(plant), np.ones(n)) if is_driven else plant
