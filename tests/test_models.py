import control as ct
import numpy as np
import pytest
from oracles import assert_close, dense
from scipy.integrate import solve_ivp

import control_bilinear as cb

TIMES = np.linspace(0, 1, 21)


def ladder(t, v, u, params=None):
    drops = np.append(v[0], -np.diff(v))
    currents = np.expm1(40 * drops) + drops
    return np.append(u[0] - currents[0], currents[1:]) - np.append(currents[1:], 0)


def burgers(t, v, u):
    padded, h = np.concatenate([u, v, [0]]), 1 / (len(v) + 1)
    return 0.1 * np.diff(padded, 2) / h**2 - v * (padded[2:] - padded[:-2]) / (2 * h)


def orders_of_the_error(form, rate, output, x0, u0, size):
    errors = []
    for a in size / np.array([1, 2, 4]):
        true = solve_ivp(
            lambda t, x, a=a: rate(t, x, [u0 + a * np.sin(5 * t)]),
            (0, 1),
            x0,
            "DOP853",
            TIMES,
            rtol=1e-12,
            atol=1e-15,
        )
        ours = cb.forced_response(form, TIMES, lambda t, a=a: a * np.sin(5 * t), rtol=1e-11)
        errors.append(abs(ours.outputs - output(true.y) + output(x0)).max())
    return -np.diff(np.log2(errors))


@pytest.mark.parametrize(
    ("form", "rate", "output"),
    [
        (cb.models.rc_ladder(5), ladder, lambda v: v[0]),
        (cb.models.burgers(5), burgers, lambda v: v.mean(0)),
    ],
    ids=["ladder", "burgers"],
)
def test_the_error_falls_as_the_cube_of_the_input(form, rate, output):
    orders = orders_of_the_error(form, rate, output, np.zeros(5), 0, 0.02)
    assert orders == pytest.approx([3, 3], abs=0.1)


def test_carleman_of_a_system_matches_that_of_its_matrices():
    nonlinear = ct.nlsys(ladder, lambda t, v, u, params: v[0], states=4, inputs="i", outputs="v")
    ours, exact = cb.carleman(nonlinear, 0, 0), cb.models.rc_ladder(4)
    assert_close(ours.A, exact.A, 1e-8)
    assert_close(ours.N[0], exact.N[0], 1e-8)
    assert (ours.input_labels, ours.output_labels) == (["i"], ["v"])


def test_carleman_about_an_equilibrium():
    def rate(t, x, u, params=None):
        return [x[1], u[0] * np.cos(x[0]) - x[1] - 4 * np.sin(x[0])]

    pendulum = ct.nlsys(rate, lambda t, x, u, params: np.sin(x[0]), states=2, inputs=1, outputs=1)
    point = ct.find_operating_point(pendulum, [0, 0], 2)
    form = cb.carleman(pendulum, point)
    orders = orders_of_the_error(form, rate, lambda x: np.sin(x[0]), point.states, 2, 0.2)
    assert orders == pytest.approx([3, 3], abs=0.15)


@pytest.mark.parametrize(
    ("rate", "x0", "message"),
    [
        (lambda x, u: u - x, 1, "no equilibrium"),
        (lambda x, u: u**2 - x, 0, "not affine"),
        (lambda x, u: u - abs(x), 0, "not smooth"),
    ],
)
def test_systems_without_a_carleman_form(rate, x0, message):
    sys = ct.nlsys(lambda t, x, u, params: rate(x, u), None, states=1, inputs=1, outputs=1)
    with pytest.raises(ValueError, match=message):
        cb.carleman(sys, x0, 0)


def test_power_system_restores_its_frequency():
    plant = cb.models.power_system()
    assert (plant.nstates, plant.ninputs, plant.noutputs) == (17, 4, 3)
    assert all(dense(N).any() for N in plant.N)
    assert cb.series_radius(plant) < 1
    response = cb.forced_response(plant, [0, 2, 2000], [0.01, 0, 0, 0]).outputs
    assert response[0, 1] < -1e-4
    assert abs(response[:, 2]).max() < 1e-8


@pytest.mark.parametrize("sections", [0, 2])
def test_boost_obeys_its_circuit_equations(sections):
    state, d = np.random.default_rng(0).standard_normal(2 + 2 * sections), 0.3
    i, v = np.append(state[::2], state[-1] / 20), state[1::2]
    rates = [(12 - 0.08 * i[0] - (1 - d) * v[0]) / 220e-6, ((1 - d) * i[0] - i[1]) / 100e-6]
    for k in range(1, sections + 1):
        rates += [(v[k - 1] - 0.02 * i[k] - v[k]) / 5e-6, (i[k] - i[k + 1]) / 4.7e-6]
    assert_close(cb.models.boost(sections).dynamics(0, state, [d]), rates, 1e-14)


def test_boost_has_the_known_steady_state():
    outputs = cb.models.boost().operating_point(0.5).outputs
    assert outputs == pytest.approx([23.1884058, 2.31884058], rel=1e-8)


@pytest.mark.parametrize("grid", [(9, 1), (8, 5)])
def test_fokker_planck_conserves_mass_and_follows_boltzmann(grid):
    plant, density = cb.models.fokker_planck(*grid), cb.models.stationary_density(*grid)
    A, N = dense(plant.A), dense(plant.N[0])
    assert abs(np.array([A, N]).sum(1)).max() < 1e-15 * abs(A).max()
    assert abs(A @ density).max() < 1e-14
    assert plant.C @ density == pytest.approx([0.5, 0.5])
    # A force u tilts the density by exp(3 u x), so to first order N p + A (3 x p) = 0.
    x = np.repeat(np.linspace(-2, 2, grid[0]), grid[1])
    tilted = (A + 1e-6 * N) @ (density * np.exp(3e-6 * x))
    assert abs(tilted).max() < 1e-4 * abs(1e-6 * N @ density).max()
