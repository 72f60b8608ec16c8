"""Simulation through a projection, against stepping: it is right, or it declines."""

import numpy as np
import plants
import pytest
import scipy.sparse as sp

import control_bilinear as cb
from control_bilinear._arguments.signals import Function, Samples
from control_bilinear._runtime.progress import SILENT
from control_bilinear.simulation.integrator import integrate_all
from control_bilinear.simulation.projected.integration import integrate_on_basis
from control_bilinear.simulation.projected.schedule import Schedule
from control_bilinear.simulation.projected.subspace import open_subspace
from control_bilinear.system.dynamics import Dynamics

RTOL = 1e-7
HEAT = cb.models.heat(20)
TIMES = np.linspace(0, 0.2, 41)
SINE = Samples(TIMES, np.sin(50 * TIMES)[:, None])


def projected(sys, *signals, start=0.0, keep=False, vectors=140):
    """Whether the projection was used; if so, it agrees with stepping."""
    arguments = Dynamics.of(sys), signals, np.broadcast_to(start, (len(signals), sys.nstates))
    runs = integrate_on_basis(*arguments, RTOL, keep, SILENT, vectors)
    if runs is None:
        return False
    for run, exact in zip(runs, integrate_all(*arguments, RTOL / 30, keep), strict=True):
        assert (abs(run.outputs - exact.outputs) <= 2 * RTOL * abs(exact.outputs).max(0)).all()
        if keep:
            assert (abs(run.states - exact.states) <= 20 * RTOL * abs(exact.states).max(0)).all()
    return True


def with_outputs(sys, C):
    return cb.BilinearSS(sys.A, sys.N, sys.B, C, E=sys.E)


@pytest.mark.slow
def test_states_with_a_mass_matrix_a_drift_and_a_rough_start():
    flow, rng = plants.nonsymmetric_mass(20), np.random.default_rng(0)
    sys = cb.BilinearSS(flow.A, flow.N, flow.B, flow.C, E=flow.E, drift=np.ones(400))
    assert projected(sys, SINE, start=rng.uniform(0, 0.1, 400), keep=True, vectors=240)


def test_each_trace_is_accurate_beside_its_own_peak():
    B = np.column_stack([HEAT.B, 1e-9 * np.eye(400)[250]])
    sys = cb.BilinearSS(HEAT.A, [HEAT.N[0], 0 * HEAT.A], B, HEAT.C)
    signals = [Samples(TIMES, np.tile(u, (41, 1))) for u in ([1, 0], [0, 1], [0, 0])]
    assert projected(sys, *signals, vectors=242)


def test_a_response_whose_squares_underflow():
    assert projected(HEAT, Samples(TIMES, 1e-200 * SINE.samples))


def test_a_logarithmic_grid():
    times = np.concatenate([[0], np.geomspace(1e-6, 10, 30)])
    assert projected(HEAT, Samples(times, np.full((31, 1), -5.0)))


def test_a_function_that_is_zero_at_every_sample():
    assert projected(HEAT, Function(TIMES[::20], lambda t: np.sin(20 * np.pi * t) ** 3, 1))


def test_a_pulse_of_one_sample():
    assert projected(HEAT, Samples(TIMES, -20 * np.eye(41, 1, -30)))


def test_a_start_that_is_a_mode():
    mode = np.linalg.eigh(HEAT.A.toarray())[1][:, -1]
    assert projected(HEAT, Samples(TIMES, np.zeros((41, 1))), start=mode)


def test_a_plant_that_the_input_makes_unstable():
    assert projected(HEAT, Samples(TIMES, np.full((41, 1), 15.0)))


@pytest.mark.parametrize("stop", [1e-4, 2e-3, 5e-2])
def test_a_far_sensor_with_a_tiny_output(stop):
    sys = with_outputs(HEAT, np.eye(400)[[10, 390]])
    used = projected(sys, Samples(TIMES / 0.2 * stop, SINE.samples))
    assert used or stop < 0.05


@pytest.mark.parametrize("stop", [20, 250])
def test_a_wave_on_its_way_to_the_sensor(stop):
    sys = with_outputs(plants.spring_chain(200, 1e-4, 1e-4), np.eye(400)[190])
    assert not projected(sys, Samples(TIMES / 0.2 * stop, SINE.samples))


@pytest.mark.parametrize("link", [1e-6, 1e-9])
def test_an_unstable_state_that_is_barely_reached_and_barely_seen(link):
    column = sp.coo_array(([link], ([399], [0])), shape=(400, 1))
    A = sp.block_array([[HEAT.A, column], [column.T, [[400.0]]]])
    sys = cb.BilinearSS(A, sp.block_diag([HEAT.N[0], [[0]]]), [*HEAT.B[:, 0], 0], [*HEAT.C[0], 0])
    assert not projected(sys, SINE)


@pytest.mark.parametrize(("low", "high"), [(-1, 1), (-3, 1), (-1, 3)])
def test_growing_modes_are_sought_unless_both_ends_of_the_range_dissipate(low, high):
    """Two more states, each of which is unstable beyond 2 at one end."""
    column = sp.coo_array(([1e-9] * 2, ([399] * 2, [0, 1])), shape=(400, 2))
    A = sp.block_array([[HEAT.A, column], [column.T, -2 * sp.eye_array(2)]])
    N = sp.block_diag([-abs(HEAT.N[0]) / 100, np.diag([1.0, -1.0])])
    sys = cb.BilinearSS(A, N, [*HEAT.B[:, 0], 0, 0], [*HEAT.C[0], 0, 0])
    schedule = Schedule(np.linspace([low], [high], 40)[None], np.diff(TIMES)[None], [0], 8)
    with open_subspace(Dynamics.of(sys), schedule, np.zeros((1, 402)), SILENT) as space:
        assert space.is_dissipative() == (high - low == 2)


def test_an_overflow_is_left_to_stepping():
    assert not projected(HEAT, Samples(TIMES, np.full((41, 1), 1000.0)))


def test_a_response_of_a_large_plant_is_projected(monkeypatch):
    monkeypatch.setattr("control_bilinear.simulation.experiment.integrate_all", None)
    sys, wave = cb.models.heat(50), np.sin(np.pi * np.arange(1, 51) / 51)
    sys = cb.BilinearSS(sys.A - sp.diags_array(sys.A.diagonal() + 4 * 51**2), sys.N, sys.B, sys.C)
    mode, rate = np.kron(wave, wave), 8 * (51 * np.sin(np.pi / 102)) ** 2
    response = cb.initial_response(sys, TIMES, mode)
    np.testing.assert_allclose(response.outputs, mode.mean() * np.exp(-rate * TIMES), atol=1e-8)


def test_a_large_plant_that_nothing_drives():
    plant, t = cb.models.fokker_planck(60, 50), np.linspace(0, 1, 20)
    assert not cb.forced_response(plant, t, np.sin(t), return_states=True).states.any()
    with pytest.raises(ValueError, match="no output moves"):
        cb.bilinear_reduce(plant, 4, inputs=cb.InputRange(-1, 1), timepts=t)
