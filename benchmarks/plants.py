"""Families of hard plants, for the benchmarks and the tests."""

import os
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import control_bilinear as cb


def rail(states, coupling=1.0):
    """The steel-profile model of Benner and Saak, or None without CONTROL_BILINEAR_DATA."""
    folder = os.environ.get("CONTROL_BILINEAR_DATA")
    if not folder:
        return None
    sys = cb.load(Path(folder, f"rail_bilinear_{states}.mat"))
    return cb.BilinearSS(sys.A, [coupling * N for N in sys.N], sys.B, sys.C, E=sys.E, name="rail")


def random_plant(n, inputs=2, outputs=2, seed=0, mass=False, coupling=0.4, decay=0.4):
    """A dense, nonsymmetric plant whose slowest pole has the real part -decay."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, n)) / np.sqrt(n) - np.diag(rng.uniform(0, 4, n))
    A -= (np.linalg.eigvals(A).real.max() + decay) * np.eye(n)
    N = coupling * rng.standard_normal((inputs, n, n)) / np.sqrt(n)
    B, C = rng.standard_normal((n, inputs)), rng.standard_normal((outputs, n))
    if not mass:
        return cb.BilinearSS(A, N, B, C)
    E = np.eye(n) + 0.4 * rng.standard_normal((n, n)) / np.sqrt(n)
    return cb.BilinearSS(E @ A, E @ N, E @ B, C, E=E)


def _tridiagonal(k, below, on, above):
    return sp.diags_array([below, on, above], offsets=[-1, 0, 1], shape=(k, k), dtype=float)


def cube(k, coupling=0.5):
    """The heat model on a grid of k³ points, where the input sets the transfer through one face."""
    T = _tridiagonal(k, 1, -2, 1)
    face = sp.diags_array((np.arange(k**3) < k**2).astype(float))
    A = (sp.kronsum(sp.kronsum(T, T), T) + face) * (k + 1) ** 2
    N = coupling * (k + 1) * face
    return cb.BilinearSS(A, N, -N.diagonal(), np.full(k**3, 1 / k**3), name="cube")


def convection(k, speed=100.0, central=False):
    """The heat model with a flow from the controlled edge, and a second sensor at the outlet."""
    heat, eye = cb.models.heat(k), sp.eye_array(k)
    slope = (_tridiagonal(k, -0.5, 0, 0.5) if central else _tridiagonal(k, -1, 1, 0)) * (k + 1)
    A = heat.A - speed * (sp.kron(slope, eye) + 0.3 * sp.kron(eye, slope))
    outlet = np.zeros(k * k)
    outlet[-k:] = 1 / k
    return cb.BilinearSS(A, heat.N, heat.B, [heat.C[0], outlet])


def full_rank_coupling(k, seed=0):
    """The heat model with an input that also changes a rough reaction rate everywhere."""
    heat, rng = cb.models.heat(k), np.random.default_rng(seed)
    reaction = sp.diags_array([rng.uniform(0.5, 3, k * k), 0.5], offsets=[0, 1], shape=heat.A.shape)
    return cb.BilinearSS(heat.A, reaction, heat.B, heat.C)


def nonsymmetric_mass(k):
    """A convection model with the skewed mass matrix of an upwind finite-element scheme."""
    flow = convection(k, 10)
    E = sp.kron(_tridiagonal(k, 0.3, 0.65, 0.05), _tridiagonal(k, 0.2, 0.7, 0.1))
    return cb.BilinearSS(flow.A, flow.N, flow.B, flow.C, E=E)


def many_inputs(k, inputs=20):
    """The heat model with its controlled edge cut into pieces, and five sensors."""
    heat = cb.models.heat(k)
    pieces = np.zeros((inputs, k * k))
    for piece, nodes in zip(pieces, np.array_split(np.arange(k), inputs), strict=True):
        piece[nodes] = 1
    C = np.kron(np.arange(k) * 5 // k == np.arange(5)[:, None], np.linspace(0, 2, k)) * 5 / k**2
    N = [sp.diags_array(piece) @ heat.N[0] for piece in pieces]
    return cb.BilinearSS(heat.A, N, pieces.T * heat.B, C)


def spring_chain(masses, friction=0.02, viscous=0.02, seed=0):
    """Masses and springs in first-order form; the force also stiffens the first spring."""
    rng, eye = np.random.default_rng(seed), sp.eye_array(masses)
    K = _tridiagonal(masses, -1, 2, -1)
    E = sp.block_diag([eye, sp.diags_array(rng.uniform(0.8, 1.25, masses))])
    A = sp.block_array([[None, eye], [-K, -friction * eye - viscous * K]])
    N = sp.coo_array(([-0.1], ([masses], [0])), shape=A.shape)
    B, C = np.eye(2 * masses, 1, -masses), np.eye(1, 2 * masses, min(masses // 2, 5))
    return cb.BilinearSS(A, N, B, C, E=E)


def hard_families(k):
    """A plant of about k² states from each family, with its interval and input scale."""
    heat, chain = cb.models.heat(k), spring_chain(k * k // 2)
    return {
        "convection, speed 100, upwind": (convection(k), None, None),
        "convection, speed 1000, central": (convection(k, 1000, central=True), None, None),
        "N of full rank": (full_rank_coupling(k), None, None),
        "nonsymmetric E": (nonsymmetric_mass(k), None, None),
        "Carleman, RC ladder": (cb.models.rc_ladder(k), None, 0.5),
        "Carleman, Burgers": (cb.models.burgers(k), None, 0.02),
        "20 inputs": (many_inputs(k), None, None),
        "far band": (heat, cb.FrequencyBand(1e4, 2e4), None),
        "late window": (heat, cb.TimeWindow(0.5, 1.5), None),
        "spring chain, band": (chain, cb.FrequencyBand(0.5, 0.6), None),
        "spring chain, window": (chain, cb.TimeWindow(0, 0.3 * k), None),
        "spring chain, whole range": (chain, None, None),
    }
