import copy
import math
import pickle

import control as ct
import numpy as np
import pytest
import scipy.sparse as sp
from oracles import assert_close, assert_same_system, changed, folded, pair, scalar, simulate
from plants import random_plant

import control_bilinear as cb

TIMES = np.linspace(0, 2, 21)
INPUTS = np.array([np.sin(3 * TIMES), np.cos(TIMES)])


@pytest.fixture
def plant():
    return changed(random_plant(4, mass=True), D=[[0.1, 0], [0.3, -0.2]])


def test_integers_do_not_overflow():
    assert cb.h2_norm(scalar(B=np.uint8([[200]]), C=np.uint8([[1]]))) == pytest.approx(200)
    repeated = sp.coo_array((np.uint8([200, 200]), ([0, 0], [0, 0])), shape=(1, 1))
    assert scalar(A=repeated).A[0, 0] == 400


@pytest.mark.parametrize(
    "gain", [np.uint8(2), np.array(2.0), np.uint8([[1, 0], [2, 3]]), np.eye(2, dtype=bool)]
)
def test_a_gain_of_any_type_adds_to_each_entry_of_D(plant, gain):
    assert_close((plant + gain).D, plant.D + gain, 1e-15)
    assert_close((plant - gain).D, plant.D - gain, 1e-15)
    assert_close((gain - plant).D, gain - plant.D, 1e-15)


def test_names_that_python_control_lets_repeat_become_the_defaults(plant):
    plant.update_names(outputs=["y", "y"], states=["x"] * 4)
    assert "Outputs (2)" in str(plant)
    for derived in (-plant, cb.map_inputs(plant, ["v", "v"], ["v"])):
        assert derived.output_labels == ["y[0]", "y[1]"]
    assert plant[0, 0].state_labels == ["x[0]", "x[1]", "x[2]", "x[3]"]


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "form",
    [np.matrix, np.ndarray.tolist, np.int8, np.float32, np.asfortranarray]
    + [
        getattr(sp, f"{f}_{kind}")
        for f in ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"]
        for kind in ("array", "matrix")
    ],
)
def test_any_form_of_matrix(form):
    plain = pair()
    sys = cb.BilinearSS(*map(form, (plain.A, plain.N[0], plain.B, plain.C, plain.D)))
    assert_same_system(sys, plain)
    assert sp.issparse(sys.A) == sp.issparse(sys.N[0]) == sp.issparse(form(plain.A))
    assert cb.h2_norm(sys) == pytest.approx(0.7905694150)


def test_vectors_and_forms_of_N(plant):
    assert_same_system(changed(pair(), B=[1, 0], C=[1, 1]), pair())
    assert_same_system(changed(plant, N=np.array(plant.N)), plant)
    assert not changed(plant, N=[None, plant.N[1]]).N[0].any()


def test_matrices_are_read_only_copies():
    A = np.array([[-1.0]])
    sys = scalar(A=A)
    A[0, 0] = 5
    assert sys.A[0, 0] == -1
    for matrix in (sys.A, sys.N[0], sys.B, sys.C, sys.D, cb.models.heat(2).A.data):
        with pytest.raises(ValueError, match="read-only"):
            matrix[0] = 0
    with pytest.raises(AttributeError):
        sys.A = A


@pytest.mark.parametrize("form", [np.array, sp.csc_array])
@pytest.mark.parametrize("E", [[[1, 0], [0, 0]], [[1, 2], [2, 4]], [[0.1, 0.3], [0.7, 2.1]]])
def test_singular_mass_is_refused(form, E):
    with pytest.raises(ValueError, match="algebraic constraints are not supported"):
        changed(pair(), A=form(pair().A), E=form(E))


def test_mass_in_mixed_units_is_not_singular():
    E = np.diag([1e-14, 1e9])
    sys = cb.BilinearSS(E @ pair().A, E @ pair().N[0], E @ pair().B, pair().C, E=E)
    assert cb.h2_norm(sys) == pytest.approx(0.7905694150)


def test_factory_keeps_the_names():
    linear = ct.ss(-1, 1, 1, 0, inputs="valve", outputs="level", states="height")
    sys = cb.bilinear_ss(linear, 1)
    assert_same_system(sys, cb.bilinear_ss(-1, 1, 1, 1, 0))
    assert sys.input_labels + sys.output_labels + sys.state_labels == ["valve", "level", "height"]


def test_linearization_matches_finite_differences(plant):
    x0, u0 = [1, -2, 0.5, 3], [0.3, -0.7]
    generic = ct.nlsys(plant.updfcn, plant.outfcn, states=4, inputs=2, outputs=2)
    exact, numeric = ct.linearize(plant, x0, u0), ct.linearize(generic, x0, u0)
    for name in "ABCD":
        assert_close(getattr(exact, name), getattr(numeric, name), 1e-8)
    assert_close(plant.linear_part().A, folded(plant)[0], 1e-14)


def test_operating_point(plant):
    assert pair().operating_point(1).outputs == pytest.approx([1.5])
    found = ct.find_operating_point(plant, np.zeros(4), [0.3, -0.2])
    assert_close(plant.operating_point([0.3, -0.2]).states, found.states, 1e-8)
    with pytest.raises(ValueError, match="no unique steady state"):
        scalar().operating_point(1)


def test_shifted_model_is_exact(plant):
    point = plant.operating_point([0.3, -0.2])
    whole = simulate(plant, TIMES, INPUTS + point.inputs[:, None], point.states)
    about = simulate(plant.shifted(point.inputs), TIMES, INPUTS)
    assert_close(about + point.outputs[:, None], whole, 1e-9)
    assert sp.issparse(cb.models.heat(30).shifted(0.5).A)


def test_algebra_matches_the_responses(plant):
    other, gain = random_plant(3, seed=1), np.array([[1.0, 2], [-0.5, 0.3]])
    linear = other.linear_part()
    y, z = simulate(plant, TIMES, INPUTS), simulate(other, TIMES, INPUTS)
    w = ct.forced_response(linear, TIMES, INPUTS).outputs
    for sys, expected in [
        (plant + other, y + z),
        (plant - other, y - z),
        (-plant, -y),
        (plant + linear, y + w),
        (linear - plant, w - y),
        (linear + plant, w + y),
        (3 * plant, 3 * y),
        (gain @ np.eye(2) * plant, gain @ y),
        (plant * gain, simulate(plant, TIMES, gain @ INPUTS)),
        (plant * 0.5, simulate(plant, TIMES, 0.5 * INPUTS)),
    ]:
        assert isinstance(sys, cb.BilinearSS)
        assert_close(simulate(sys, TIMES, INPUTS), expected, 1e-8)


@pytest.mark.parametrize("lag", [ct.tf(1, [1, 2]), ct.ss(-2, 1, 1, 0)])
def test_output_filter(lag):
    # Under a unit step the plant gives t, and the lag then t/2 - (1 - exp(-2t))/4.
    response = cb.forced_response(lag * scalar(), TIMES, 1)
    assert_close(response.outputs, TIMES / 2 + np.expm1(-2 * TIMES) / 4, 1e-8)
    assert isinstance(scalar() * ct.ss(lag), ct.InterconnectedSystem)


def test_python_control_simulates_it(plant):
    options = {"rtol": 1e-10, "atol": 1e-12, "max_step": 0.01}
    response = ct.input_output_response(plant, TIMES, INPUTS, solve_ivp_kwargs=options)
    assert_close(response.outputs, simulate(plant, TIMES, INPUTS), 1e-6)


def test_feedback_and_interconnect():
    plant = cb.BilinearSS(-1, 1, 1, 1, inputs="u", outputs="y")
    law = ct.ss([], [], [], [[1, -1]], inputs=["r", "y"], outputs="u")
    for loop in (ct.feedback(plant, 1), ct.interconnect([plant, law], inputs="r", outputs="y")):
        options = {"rtol": 1e-10, "atol": 1e-12}
        response = ct.input_output_response(loop, [0, 1], 0, 1, solve_ivp_kwargs=options)
        assert response.outputs[-1] == pytest.approx(0.09448595, abs=1e-8)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda sys: pickle.loads(pickle.dumps(sys))])
def test_copies_are_equal_and_simulate(clone, plant):
    sparse = changed(plant, A=sp.csc_array(plant.A))
    for sys in (plant, sparse, cb.bilinear_reduce(plant, 2, "truncate")):
        twin = clone(sys)
        assert_same_system(twin, sys)
        assert repr(twin.reduction) == repr(sys.reduction)
        assert not twin.B.flags.writeable
        ours, theirs = (ct.input_output_response(s, TIMES, INPUTS).outputs for s in (twin, sys))
        np.testing.assert_array_equal(ours, theirs)


def test_intervals_are_values():
    low, high = cb.FrequencyBand(0, 1), cb.FrequencyBand(2, math.inf)
    assert low | high == high | low == cb.FrequencyBands([low, high])
    assert list(low | cb.FrequencyBand(0.5, 3) | high) == [cb.FrequencyBand(0, math.inf)]
    assert len({cb.TimeWindow(0, 1), cb.TimeWindow(0.0, 1.0), low}) == 2
    with pytest.raises(AttributeError):
        low.high = 2
