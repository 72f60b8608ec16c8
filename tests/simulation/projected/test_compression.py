"""Compressions, judged by stepping the plant on inputs that they never saw."""

import pickle

import numpy as np
import plants
import pytest
import scipy.sparse as sp
from design_plants import conduction

import control_bilinear as cb
from control_bilinear._arguments.signals import Samples
from control_bilinear.simulation.integrator import integrate_all
from control_bilinear.simulation.projected.compression import compress
from control_bilinear.system.dynamics import Dynamics

TOL = 1e-3


def steps(low, high, stop, inputs):
    """Random levels that favour the ends of the range."""
    rng, times = np.random.default_rng(0), np.linspace(0, stop, 151)
    levels = low + (high - low) * rng.beta(0.3, 0.3, (12, 151, inputs))
    return [Samples(times, run[np.arange(151) // 2 ** (k % 8)]) for k, run in enumerate(levels)]


def chirp(low, high, stop, inputs):
    phase = np.linspace(0, 1, 41)
    waves = np.sin(15 * phase[:, None] ** 2 + np.arange(inputs))
    return Samples(stop * phase, low + (high - low) * (1 + waves) / 2)


def judged(sys, low, high, stop, start=0.0):
    """A compression, and its true error."""
    dynamics, span = Dynamics.of(sys), (low, high, stop, sys.ninputs)
    starts = np.broadcast_to(start, (12, sys.nstates))
    small = compress(dynamics, steps(*span), starts, TOL)
    y, yr = (
        integrate_all(model, [chirp(*span)], x0[:1], 1e-8, False)[0].outputs
        for model, x0 in ((dynamics, starts), (small.dynamics, small.starts))
    )
    return small, (np.linalg.norm(y - yr, axis=0) / np.linalg.norm(y - y.mean(0), axis=0)).max()


def in_other_units(sys):
    rng = np.random.default_rng(1)
    left, right = (sp.diags_array(10 ** rng.uniform(-6, 6, sys.nstates)) for _ in range(2))
    A, E, *N = (left @ M @ right for M in (sys.A, sys.E, *sys.N))
    return cb.BilinearSS(A, N, left @ sys.B, sys.C * [[1e9], [1e-9]] @ right, E=E)


def all_states_seen(sys):
    return cb.BilinearSS(sys.A, sys.N, sys.B, np.eye(sys.nstates))


CASES = {
    "heat": (lambda: cb.models.heat(15), -30, 0, 0.4, 15),
    "skewed mass": (lambda: plants.nonsymmetric_mass(14), -10, 0, 0.2, 25),
    "units": (lambda: in_other_units(plants.nonsymmetric_mass(14)), -10, 0, 0.2, 30),
    "Carleman": (lambda: cb.models.rc_ladder(12), 0, 1, 3, 20),
    "dense": (lambda: plants.random_plant(60, mass=True), -1, 1, 10, 45),
    "many outputs": (lambda: all_states_seen(cb.models.heat(15)), -30, 0, 0.4, 40),
    "structure": (lambda: plants.spring_chain(60), -1, 1, 20, 60),
}


@pytest.mark.parametrize("case", CASES)
def test_a_small_model_serves_other_inputs(case):
    build, *span, most = CASES[case]
    small, error = judged(build(), *span)
    assert small.settled
    assert len(small.dynamics.A) <= most
    assert small.error <= TOL
    assert error <= 3 * TOL


def test_kelvin_with_a_drift_and_a_start():
    flow = plants.nonsymmetric_mass(14)
    rest = np.full(flow.nstates, 300.0)
    B, drift = 0.01 * flow.B[:, 0] - flow.N[0] @ rest, -flow.A @ rest
    sys = cb.BilinearSS(flow.A, flow.N, B, flow.C, E=flow.E, drift=drift)
    start = rest + 0.01 * np.cos(np.arange(flow.nstates) / 30)
    small, error = judged(sys, -10, 0, 0.2, start)
    assert small.settled
    assert error <= 3 * TOL
    lift = pickle.loads(pickle.dumps(small.lift))
    identity = np.eye(len(small.dynamics.A))
    np.testing.assert_allclose(lift(small.starts.T)[:, 0], start, rtol=1e-9)
    np.testing.assert_allclose(lift(identity, True).T @ sys.E @ lift(identity), identity, atol=1e-6)


@pytest.mark.slow
def test_a_conserved_quantity():
    sys, start = cb.models.fokker_planck(11, 9), cb.models.stationary_density(11, 9)
    small, error = judged(sys, -0.5, 0.5, 2, start)
    assert small.settled
    assert error <= 3 * TOL


def test_a_plant_at_rest_settles():
    sys = cb.models.heat(12)
    small = compress(Dynamics.of(sys), steps(0, 0, 1, 1), np.zeros((12, 144)), TOL)
    assert small.settled
    assert not small.starts.any()


def test_a_plant_that_blows_up_does_not_settle():
    sys = cb.models.heat(8)
    small = compress(Dynamics.of(sys), steps(500, 1000, 1, 1), np.zeros((12, 64)), TOL)
    assert (small.settled, small.error) == (False, np.inf)


def test_outputs_that_never_move_stay_still():
    field, start = cb.models.fokker_planck(20, 20), cb.models.stationary_density(20, 20)
    A, *N = (sp.block_diag([M, [[-1]]]) for M in (field.A, *field.N))
    idle = np.eye(401)[400]
    sys = cb.BilinearSS(A, N, None, [[*field.C[0], 0], 1 - idle, idle])
    signals = steps(-0.5, 0.5, 2, sys.ninputs)
    small = compress(Dynamics.of(sys), signals, np.tile([*start, 0], (12, 1)), TOL)
    assert small.settled
    outputs = integrate_all(small.dynamics, signals[7:8], small.starts[:1], 1e-7, False)[0].outputs
    np.testing.assert_allclose(outputs[:, 1], start.sum(), rtol=1e-7)
    assert not outputs[:, 2].any()


def test_a_structure_is_stable_at_the_ends_of_the_range():
    small = compress(
        Dynamics.of(plants.spring_chain(60)), steps(-1, 1, 20, 1), np.zeros((12, 120)), TOL
    )
    A, (N,) = small.dynamics[:2]
    assert max(np.linalg.eigvals(A + u * N).real.max() for u in (-0.99, 0, 0.99)) < 0


@pytest.mark.slow
@pytest.mark.usefixtures("data")
def test_the_rail_keeps_its_slow_pole_stable():
    signals = steps(0, 1, 3000, 7)
    small = compress(Dynamics.of(plants.rail(371, 1000)), signals, np.zeros((12, 371)), 10 * TOL)
    assert small.settled
    assert len(small.dynamics.A) <= 90
    assert np.linalg.eigvals(small.dynamics.A).real.max() < 0


def with_fixed_nodes(plant):
    """One more node, held at zero as in finite elements; and equations of different scales."""
    n = plant.nstates
    rows = sp.diags_array(2.0 ** (np.arange(n + 1) % 5))
    mass = sp.diags_array([0.1, 1, 0.1], offsets=[-1, 0, 1], shape=(n, n))
    column = sp.csr_array(np.eye(n, 1, -n // 2))
    A, E, *N = (
        rows
        @ sp.block_array([[sp.csr_array(M), weight * column], [None, corner * sp.eye_array(1)]])
        for M, weight, corner in [(plant.A, 50, -1), (mass, 0.2, 1)]
        + [(Nk, 0, 0) for Nk in plant.N]
    )
    return cb.BilinearSS(A, N, rows @ np.pad(plant.B, ((0, 1), (0, 0))), np.append(plant.C, 0), E=E)


@pytest.mark.parametrize("decades", [1, 4])
def test_every_design_is_served_and_stable(decades):
    plant, rng = with_fixed_nodes(conduction(12).plant), np.random.default_rng(0)
    times, designs = np.linspace(0, 1, 101), 10 ** (decades * rng.uniform(-1, 1, (10, 2)))
    signals = [
        Samples(times, np.column_stack([np.tile(design, (101, 1)), np.sin(k * times) ** 2]))
        for k, design in enumerate(designs, 1)
    ]
    dynamics, starts = Dynamics.of(plant), np.zeros((len(signals), plant.nstates))
    small = compress(dynamics, signals, starts, 1e-3)
    exact, ours = (
        np.array([run.outputs for run in integrate_all(model, signals, x0, 1e-7, False)])
        for model, x0 in [(dynamics, starts), (small.dynamics, small.starts)]
    )
    assert small.settled
    assert len(small.dynamics.A) < plant.nstates / 3
    scales = np.maximum(exact.std(1), exact.std() / 100)
    assert (np.sqrt(((ours - exact) ** 2).mean(1)) < 2e-3 * scales).all()
    for design in 10 ** rng.uniform(-6, 6, (20, 3)):
        assert np.linalg.eigvals(small.dynamics.state_matrix(design)).real.max() < 0
    eye = np.eye(len(small.dynamics.A))
    assert not small.lift(eye)[-1].any()
    np.testing.assert_allclose(
        small.lift(eye, True).T @ (plant.E @ small.lift(eye)), eye, atol=1e-9
    )
