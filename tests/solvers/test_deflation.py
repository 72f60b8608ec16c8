"""Poles on the axis are added to a stable plant, in ways that leave its outputs as they were."""

import itertools

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from oracles import assert_close, changed, error, norm
from plants import random_plant

import control_bilinear as cb
from control_bilinear.solvers.deflation import Deflation
from control_bilinear.system.dynamics import Dynamics

CORE = random_plant(6, seed=3)
EXPECTED = cb.bilinear_reduce(CORE, 3, "truncate").reduction
TIMES = np.linspace(0, 4, 41)


def turning(omega):
    return np.array([[0, omega], [-omega, 0.0]])


BLOCKS = {
    "integrator": np.zeros((1, 1)),
    "three integrators": np.zeros((3, 3)),
    "oscillator": turning(2),
    "rigid body": np.eye(2, k=1),
    "many": la.block_diag(0, turning(2), turning(2), turning(7.3), np.eye(3, k=1)),
}


def extended(block, unseen, leak=0.0, core=CORE):
    """The further states feed the core and nothing reaches them, or the reverse."""
    rng, n, q = np.random.default_rng(1), core.nstates, len(block)

    def joined(first, second):
        link = rng.standard_normal((n, q))
        zero = np.zeros((q, n))
        return np.block(
            [[first, zero.T], [link.T, second]] if unseen else [[first, link], [zero, second]]
        )

    N = [joined(Nk, rng.standard_normal((q, q))) for Nk in core.N]
    B = rng.standard_normal((q, core.ninputs)) * (1 if unseen else leak)
    C = rng.standard_normal((core.noutputs, q)) * (leak if unseen else 1)
    return cb.BilinearSS(joined(core.A, block), N, np.vstack([core.B, B]), np.hstack([core.C, C]))


def transformed(plant, kind):
    rng, n = np.random.default_rng(2), plant.nstates
    T = S = np.eye(n)
    if "mixed" in kind:
        T = np.eye(n) + rng.standard_normal((n, n)) / np.sqrt(n)
    if "units" in kind:
        T = T * 10 ** rng.uniform(-6, 6, n)
    S = la.inv(T)
    E = None
    if "mass" in kind:
        S = 1e-5 * (np.eye(n) + 0.3 * rng.standard_normal((n, n)))
        E = S @ T
    N = [S @ Nk @ T for Nk in plant.N]
    return cb.BilinearSS(S @ plant.A @ T, N, S @ plant.B, plant.C @ T, E=E)


KINDS = ["units", "mixed units", "mixed mass"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("unseen", [False, True], ids=["unexcited", "unseen"])
@pytest.mark.parametrize("block", BLOCKS)
def test_the_model_is_that_of_the_plant_without_them(block, unseen, kind):
    rom = cb.bilinear_reduce(transformed(extended(BLOCKS[block], unseen), kind), 3, "truncate")
    assert rom.reduction.hsv[:4] == pytest.approx(EXPECTED.hsv[:4], rel=1e-6)
    assert error(CORE, rom) == pytest.approx(EXPECTED.error, rel=1e-6)


def test_poles_can_be_moved_in_any_order():
    # Which one the solver meets first is decided by rounding.
    plant = Dynamics.of(transformed(extended(BLOCKS["many"], True), "units"))
    for frequencies in itertools.permutations([0.0, 2.0, 7.3]):
        deflation = Deflation(plant, np.zeros((16, 1)))
        assert all(map(deflation.remove, frequencies)), frequencies
        assert la.eigvals(deflation.plant.A).real.max() < -0.1


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("unseen", [False, True], ids=["unexcited", "unseen"])
@pytest.mark.parametrize("block", ["integrator", "oscillator", "rigid body"])
def test_a_pole_that_matters_a_little_is_refused(block, unseen, kind):
    plant = transformed(extended(BLOCKS[block], unseen, leak=1e-6), kind)
    with pytest.raises(cb.UnstableSystemError, match="TimeWindow"):
        cb.bilinear_reduce(plant, 3, "truncate")


def test_the_last_bits_do_not_hide_a_pole_that_matters_a_little():
    plant = transformed(extended(BLOCKS["rigid body"], True, leak=1e-6), "mixed mass")
    for ulps in np.random.default_rng(0).integers(-1, 2, (20, 8, 8)):
        with pytest.raises(cb.UnstableSystemError):
            cb.bilinear_reduce(changed(plant, A=plant.A * (1 + 2.0**-52 * ulps)), 3, "truncate")


@pytest.mark.parametrize("unit", [1e-14, 1e14])
def test_an_integrator_in_odd_units_is_not_taken_for_idle(unit):
    plant = cb.BilinearSS(np.diag([-1, -2, 0]), None, [1, 1, unit], [1, 1, 1 / unit])
    rom, s = cb.bilinear_reduce(plant, 3).linear_part(), 1j * np.array([1e-6, 1])
    assert rom(s) == pytest.approx(1 / s + 1 / (s + 1) + 1 / (s + 2))
    with pytest.raises(cb.UnstableSystemError):
        cb.bilinear_reduce(changed(plant, N=[np.diag([0.1, 0, 0])]), 1)


def test_the_remedy_works():
    plant = extended(BLOCKS["oscillator"], False, leak=1)
    with pytest.raises(cb.UnstableSystemError, match="pole at 0 ± 2j.*TimeWindow"):
        cb.bilinear_reduce(plant, 3)
    rom = cb.bilinear_reduce(plant, 8, "truncate", cb.TimeWindow(0, 1), terms=3)
    assert cb.compare(plant, rom, TIMES / 4, [1, -1]).output_errors.max() < 1e-6


def test_an_unstable_pole_is_refused_though_nothing_excites_it():
    with pytest.raises(cb.UnstableSystemError, match="pole at 0.001"):
        cb.bilinear_reduce(extended(np.diag([0, 1e-3]), False), 3)


@pytest.mark.parametrize("source", ["drift", "N", "starts"])
def test_other_sources_excite_a_pole_too(source):
    plant, starts = extended(BLOCKS["integrator"], False), None
    if source == "drift":
        plant = changed(plant, drift=np.eye(7)[6])
    elif source == "N":
        plant = changed(plant, N=[plant.N[0] + np.eye(7, k=-6), plant.N[1]])
    else:
        starts = np.eye(7)[:, 5:]
    with pytest.raises(cb.UnstableSystemError):
        cb.bilinear_reduce(plant, 3, "truncate", initial_states=starts)


def test_a_pole_that_only_a_late_term_excites():
    A, N = np.diag([-1.0] * 7 + [0]), np.eye(8, k=-1)
    with pytest.raises(cb.UnstableSystemError):
        cb.bilinear_reduce(cb.BilinearSS(A, N, np.eye(8, 1), np.ones(8)), 3)


@pytest.mark.parametrize("kind", ["plain", "mixed"])
def test_an_unexcited_and_an_unseen_pole_at_one_place(kind):
    plant = extended(BLOCKS["rigid body"], True, core=extended(BLOCKS["integrator"], False))
    rom = cb.bilinear_reduce(transformed(plant, kind), 6, "truncate")
    assert error(CORE, rom) < 1e-6 * norm(CORE)


def test_an_unseen_integrator_in_a_carleman_model():
    def rate(t, x, u, params):
        return [-x[0] - 0.3 * x[0] ** 2 + 0.5 * u[0], x[0]]

    plant = cb.carleman(ct.nlsys(rate, lambda t, x, u, p: x[:1], states=2, inputs=1, outputs=1))
    rom = cb.bilinear_reduce(plant, 2, "truncate")
    assert cb.compare(plant, rom, TIMES, np.sin(TIMES)).output_errors < 1e-6


def insulated(k):
    """The Laplacian of a k x k grid from which nothing escapes."""
    steps = sp.eye_array(k - 1, k, k=1) - sp.eye_array(k - 1, k)
    return sp.kronsum(*[(k * k) * steps.T @ steps] * 2, format="csc")


def test_two_insulated_bodies_stay_sparse():
    """One has heat pumped from corner to corner, and the other is heated but read as a gradient."""
    k, n = 17, 17 * 17
    ends = np.eye(n)[0] - np.eye(n)[-1]
    A = -sp.block_diag([insulated(k), 2 * insulated(k)], format="csc")
    bridge = sp.csc_array(np.outer(ends, ends))
    B, C = np.append(ends, np.eye(n)[5]), la.block_diag(np.eye(n)[40], ends)
    plant = cb.BilinearSS(A, -sp.block_diag([bridge, bridge]), B, C)
    deflation = Deflation(Dynamics.of(plant), np.zeros((2 * n, 1)))
    assert deflation.remove(0)
    assert deflation.plant.A.nnz <= A.nnz + 2 * n
    start = 300 + np.linspace(0, 1e-2, 2 * n)
    rom = cb.bilinear_reduce(plant, 16, "truncate", initial_states=start)
    assert len(rom.reduction.hsv) < n
    result = cb.compare(plant, rom, TIMES / 10, np.sin(5 * TIMES), start)
    assert result.output_errors.max() < 0.01


def test_oscillators_in_a_sparse_plant():
    heat = cb.models.heat(24)
    A = sp.block_diag([heat.A, turning(30), turning(500)], format="lil")
    A[0, -1] = A[-3, 7] = 40
    N = sp.block_diag([heat.N[0], np.zeros((4, 4))])
    plant = cb.BilinearSS(A, N, np.append(heat.B, [1, 0, 0, 0]), np.append(heat.C, [0, 0, 1, 0]))
    rom, expected = (cb.bilinear_reduce(sys, 4, "truncate") for sys in (plant, heat))
    assert len(rom.reduction.hsv) < 300
    assert cb.h2_norm(heat - rom) == pytest.approx(expected.reduction.error, rel=1e-3)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_a_free_structure_read_by_its_strain(solver):
    steps = sp.eye_array(59, 60, k=1) - sp.eye_array(59, 60)
    K, strain = 1e4 * steps.T @ steps, steps.toarray()[20]
    plant = cb.second_order(sp.eye_array(60), 0.02 * K, K, np.eye(60, 1), strain)
    rom = cb.bilinear_reduce(plant, 12, "truncate", solver=solver)
    assert cb.compare(plant, rom, TIMES, np.sin(4 * TIMES)).output_errors < 0.01


def test_starts_that_differ_in_an_unseen_integrator():
    plant, starts = extended(BLOCKS["integrator"], True), np.outer(np.eye(7)[6], [1, 3])
    rom = cb.bilinear_reduce(plant, 6, "truncate", initial_states=starts)
    assert_close(rom.reduction.reconstruct(rom.reduction.project(starts)), starts, 1e-8)
    result = cb.compare(plant, rom, TIMES, [np.sin(TIMES), 0.3], starts[:, 0])
    assert result.output_errors.max() < 0.05


def test_a_pole_that_rounding_has_made_stable():
    rom = cb.bilinear_reduce(extended(np.array([[-1e-13]]), True), 3, "truncate")
    assert rom.reduction.error == pytest.approx(EXPECTED.error, rel=1e-6)


def test_a_stable_plant_is_not_searched(monkeypatch):
    monkeypatch.setattr("control_bilinear.solvers.deflation.Deflation", None)
    assert cb.bilinear_reduce(CORE, 3, "truncate").reduction.error == EXPECTED.error
