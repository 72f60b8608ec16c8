import pickle

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from oracles import assert_close, changed, dense, mass
from plants import random_plant
from scipy.integrate import solve_ivp

import control_bilinear as cb

TIMES, U0 = np.linspace(0, 1, 6), np.array([0.3, -0.2])
GAIN = np.array([[1.0, 2], [-0.5, 0.3]])


def affine(n=4, seed=0, form=np.array):
    plant, rng = random_plant(n, seed=seed, mass=True), np.random.default_rng(seed)
    terms = {"drift": rng.standard_normal(n), "offset": rng.standard_normal(2)}
    return changed(plant, A=form(plant.A), D=[[0.1, 0], [0.3, -0.2]], **terms)


def wave(t):
    return np.array([np.sin(3 * t), np.cos(t)])


def run(sys, u=wave, x0=0):
    """The response, from the public matrices alone."""

    def rate(t, x):
        A = dense(sys.A) + np.tensordot(u(t), [dense(Nk) for Nk in sys.N], 1)
        return np.linalg.solve(mass(sys), A @ x + sys.B @ u(t) + sys.drift)

    start = x0 + np.zeros(sys.nstates)
    x = solve_ivp(rate, (0, 1), start, "DOP853", TIMES, rtol=1e-11, atol=1e-13).y
    return sys.C @ x + sys.D @ np.transpose([u(t) for t in TIMES]) + sys.offset[:, None]


@pytest.mark.parametrize("form", [np.array, sp.csc_array])
def test_algebra(form):
    plant, other = affine(form=form), affine(3, seed=1)
    linear = other.linear_part()
    y, z, w = run(plant), run(other), run(cb.bilinear_ss(linear, None))
    for sys, expected in [
        (plant + other, y + z),
        (other - plant, z - y),
        (linear - plant, w - y),
        (plant + GAIN, y + GAIN @ wave(TIMES)),
        (-plant / 2, run(plant, lambda t: wave(t) / 2) * -1),
        (GAIN * plant, GAIN @ y),
        (plant * GAIN, run(plant, lambda t: GAIN @ wave(t))),
    ]:
        assert_close(run(sys), expected, 1e-9)
        assert sp.issparse(sys.A) == sp.issparse(plant.A)


def test_a_filter_on_the_output_sees_the_offset():
    # The plant gives 3 + t, and the lag then 3 (1 - exp(-t)) + t - 1 + exp(-t).
    sys = ct.tf([2, 3], [1, 1]) * cb.BilinearSS(0, None, None, 1, drift=1, offset=3)
    expected = 2 * (3 + TIMES) + 2 + TIMES - 2 * np.exp(-TIMES)
    assert_close(run(sys, lambda t: np.zeros(1))[0], expected, 1e-9)


def test_python_control_honours_them():
    plant, options = affine(), {"rtol": 1e-10, "atol": 1e-12}
    for sys in (
        plant,
        pickle.loads(pickle.dumps(plant)),
        plant.copy(),
        ct.feedback(plant, 0 * GAIN),
    ):
        response = ct.input_output_response(sys, TIMES, list(U0), solve_ivp_kwargs=options)
        assert_close(response.outputs, run(plant, lambda t: U0), 1e-8)
    found, point = ct.find_operating_point(plant, np.zeros(4), U0), plant.operating_point(U0)
    assert_close(point.outputs, found.outputs, 1e-8)
    assert_close(plant.operating_point(U0, x0=7).states, found.states, 1e-8)
    generic = ct.nlsys(plant.updfcn, plant.outfcn, states=4, inputs=2, outputs=2)
    assert_close(plant.linearize(point).B, generic.linearize(point).B, 1e-8)


@pytest.mark.parametrize("steady", [False, True])
def test_shifted_is_exact(steady):
    plant = affine()
    x0 = plant.operating_point(U0).states if steady else np.arange(4.0)
    about, y0 = plant.shifted(U0, x0), plant.output(0, x0, U0)
    assert_close(run(about) + y0[:, None], run(plant, lambda t: U0 + wave(t), x0), 1e-9)
    assert about.drift.any() != steady
    assert not (about.offset.any() or plant.shifted(U0).drift.any())


def test_a_conserved_quantity():
    plant, density = cb.models.fokker_planck(30, 12), cb.models.stationary_density(30, 12)
    with pytest.raises(ValueError, match="no unique steady state.*Give x0"):
        plant.shifted(0)
    about = plant.shifted(0, density)
    assert sp.issparse(about.A)
    assert not about.drift.any()
    assert_close(about.B[:, 0], plant.N[0] @ density, 1e-15)
    assert_close(plant.operating_point(0, x0=2 / 360).states, 2 * density, 1e-10)


def test_the_steady_state_is_where_a_run_ends():
    rng = np.random.default_rng(0)
    T, S = rng.standard_normal((2, 4, 4)) * 10.0 ** rng.uniform(-6, 6, (2, 1, 4))
    A, N = (la.block_diag(M, 0, 0) for M in ([[-1, 2], [0, -3]], [[0, 0], [1, 0]]))
    plant = cb.BilinearSS(T.T @ A @ S, T.T @ N @ S, T.T[:, 0], S, E=T.T @ S, drift=T.T[:, 1])
    point = plant.operating_point(1, x0=np.linalg.solve(S, [9, 9, 5, -7]))
    assert point.outputs == pytest.approx([5, 2, 5, -7])


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (cb.BilinearSS(0, None, None, 1, drift=1), "grows without end"),
        (cb.second_order(1, 0, 0, 1, 1), "chain of integrators"),
    ],
)
def test_no_steady_state_to_pick(plant, message):
    with pytest.raises(ValueError, match=message):
        plant.operating_point(0, x0=1)


def test_B_may_be_none():
    assert cb.BilinearSS(-np.eye(2), [np.eye(2), None, None], None, [1, 1]).B.shape == (2, 3)
    assert cb.BilinearSS(-np.eye(2), np.eye(2), None, [1, 1]).B.tolist() == [[0], [0]]
    assert cb.bilinear_ss(ct.ss(-1, 1, 1, 0), 1, drift=2, offset=3).output(0, 1, 0) == 4


@pytest.mark.parametrize("name", ["drift", "offset"])
@pytest.mark.parametrize("value", [[1, 2, 3], np.nan, "x", 1j])
def test_bad_terms_are_named(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        changed(random_plant(4), **{name: value})


@pytest.mark.parametrize("key", [(1, 1), (-1, -1), ("y[1]", "u[1]"), (np.s_[1:], np.array([1]))])
def test_indexing_holds_the_other_inputs_at_zero(key):
    plant = affine()
    part = plant[key]
    assert_close(run(part, lambda t: wave(t)[1:]), run(plant, lambda t: wave(t) * [0, 1])[1:], 1e-9)
    assert part.input_labels + part.output_labels == ["u[1]", "y[1]"]
    assert part.name == plant.name + "$indexed"


def test_indexing_reorders_and_repeats():
    plant = affine(form=sp.csc_array)
    part = plant[[1, 1, 0], ::-1]
    assert_close(run(part), run(plant, lambda t: wave(t)[::-1])[[1, 1, 0]], 1e-9)
    assert part.output_labels == ["y[0]", "y[1]", "y[2]"]
    assert sp.issparse(part.A)
    assert not np.iterable(plant)


@pytest.mark.parametrize(
    ("key", "error", "message"),
    [
        (0, TypeError, r"sys\[outputs, inputs\]"),
        ((2, 0), IndexError, "no output 2"),
        ((0, "valve"), ValueError, "unknown input name 'valve'"),
        ((0.5, 0), TypeError, "number or name"),
        (([True, False], 0), TypeError, "number or name"),
        ((0, np.s_[5:]), ValueError, "picks no input"),
    ],
)
def test_bad_indices(key, error, message):
    with pytest.raises(error, match=message):
        affine()[key]
