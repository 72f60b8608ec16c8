import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import control as ct
import numpy as np
import pytest
import scipy.sparse as sp
from mapped_plants import PIPE_FORMULAS, buck, pipe, pipe_rig, pipe_with_volts, tied_buck
from oracles import assert_close, changed, simulate
from plants import random_plant

import control_bilinear as cb

PLANT = changed(random_plant(5, 3, mass=True), D=np.arange(6).reshape(2, 3), inputs=list("pqr"))
TEXTS = {"p": "0.5 * sin(3 * a) * r", "q": "interp(a, [0.2, 0.5, 0.6], [0, 0.4, 0.1]) - a**2 / 4"}
SYS = cb.map_inputs(PLANT, TEXTS, ["a", "r"], name="rig")
LAG = cb.BilinearSS(-1, 0, 1, 1)


def by_hand(a, r):
    q = np.interp(a, [0.2, 0.5, 0.6], [0, 0.4, 0.1]) - a**2 / 4
    return np.array([0.5 * np.sin(3 * a) * r, q, r])


def test_what_it_holds_and_shows():
    assert SYS.bilinear is PLANT
    assert SYS.formulas == TEXTS | {"r": "r"}
    assert SYS.reduction is None
    assert repr(SYS) == "<MappedSS rig: 5 states, ['a', 'r'] -> ['y[0]', 'y[1]']>"
    assert "p = 0.5 * sin(3 * a) * r" in str(SYS)
    assert "p = 0.5 * sin(3 * a) * r" in SYS._repr_html_()


def test_the_operating_point_is_steady():
    point = SYS.operating_point([0.3, 0.7])
    assert point.inputs.tolist() == [0.3, 0.7]
    assert_close(point.outputs, PLANT.operating_point(by_hand(0.3, 0.7)).outputs, 1e-13)
    assert abs(SYS.dynamics(0, point.states, point.inputs)).max() < 1e-13


@pytest.mark.parametrize("Ts", [None, 0.3])
@pytest.mark.parametrize(
    ("sys", "x", "u"),
    [(SYS, np.arange(5.0), [0.3, 0.7]), (pipe_with_volts(4), 300, [0.1, 290, 99])],
)
def test_the_jacobians_agree_with_central_differences(sys, x, u, Ts):
    sys, n = ct.c2d(sys, Ts) if Ts else sys, sys.nstates
    z = np.append(x + np.sin(np.arange(n)), u)
    linear = ct.linearize(sys, z[:n], u)
    for f, exact in [(sys.dynamics, (linear.A, linear.B)), (sys.output, (linear.C, linear.D))]:
        for h, column in zip(np.diag(1e-5 * np.maximum(z, 0.1)), np.hstack(exact).T, strict=True):
            above, below = (f(0, point[:n], point[n:]) for point in (z + h, z - h))
            assert_close((above - below) / (2 * h.sum()), column, 1e-6)


def test_the_sampled_step_is_that_of_the_values():
    ours, theirs, x, u = SYS.sample(0.2), PLANT.sample(0.2), np.arange(5.0), [0.3, 0.7]
    assert (ours.dt, ours.input_labels) == (0.2, ["a", "r"])
    assert_close(ours.dynamics(0, x, u), theirs.dynamics(0, x, by_hand(*u)), 1e-14)
    assert_close(ours.output(0, x, u), theirs.output(0, x, by_hand(*u)), 1e-14)
    with pytest.raises(ValueError, match="finite"):
        ours.dynamics(0, x, [np.inf, 0])


@pytest.mark.parametrize("as_function", [False, True])
def test_it_is_the_new_inputs_that_are_linear(as_function):
    times, samples = np.array([0, 1, 1.5, 4]), np.array([[0, 1, 0.1, 0.9], [1, -1, 0, 0.5]])

    def u(t):
        return [np.interp(t, times, row) for row in samples]

    response = cb.forced_response(SYS, times, u if as_function else samples, 1)
    assert_close(response.outputs, simulate(PLANT, times, lambda t: by_hand(*u(t)), 1), 1e-6)
    assert_close(response.inputs, samples, 1e-15)
    assert response.input_labels == ["a", "r"]


@pytest.mark.slow
def test_a_ramp_needs_only_its_ends():
    rig, ends = pipe_with_volts(20), np.array([[0.02, 0.2], [303, 283], [0, 230]])
    ramp = np.linspace(*ends.T, 4001).T
    coarse = cb.forced_response(rig, [0, 300], ends, 293).outputs
    flow, inlet, volts = ramp
    values = [flow, 6000 * flow**0.8, flow * inlet, volts**2 / 12]
    for sys, u in [(rig, ramp), (rig.bilinear, values)]:
        fine = cb.forced_response(sys, np.linspace(0, 300, 4001), u, 293).outputs
        assert abs(coarse[:, -1] - fine[:, -1]).max() < 1e-4


@pytest.mark.parametrize(
    ("text", "area"),
    [
        ("exp(-((u - 0.3721) / 1e-5)**2)", 1e-5 * np.sqrt(np.pi)),
        ("interp(u, [0.7001, 0.7002, 0.7003], [0, 5, 0])", 5e-4),
        ("u + 100 * max(0, 1 - 1e4 * abs(u - 0.123))", 0.51),
        ("sqrt(1 - u)", 2 / 3),
    ],
)
def test_no_narrow_peak_is_stepped_over(text, area):
    integrator = cb.map_inputs(cb.BilinearSS(0, 0, 1, 1), [text], ["u"])
    outputs = cb.forced_response(integrator, [0, 1, 2], [0, 1, 0]).outputs
    assert outputs == pytest.approx([0, area, 2 * area], rel=1e-5)


def test_affine_formulas_stay_samples():
    """The same samples take the same integrator, and so give the same digits."""
    t = np.linspace(0, 0.002, 201)
    duty = 0.5 + 0.25 * np.sin(5000 * t)
    tied = cb.forced_response(tied_buck(2), t, duty).outputs
    np.testing.assert_array_equal(
        tied, cb.forced_response(buck(2), t, [duty] * 2, squeeze=True).y[0]
    )
    rig = cb.map_inputs(LAG, ["sqrt(a) * b"], ["a", "b"])
    np.testing.assert_array_equal(
        cb.forced_response(rig, t, [4, duty]).y, cb.forced_response(LAG, t, 2 * duty).y
    )


def test_an_ensemble_with_straight_and_curved_traces():
    t, u = np.linspace(0, 1, 6), np.random.default_rng(0).random((2, 3, 6))
    u[0, 1] = 0.4
    with ThreadPoolExecutor(2) as pool:
        together = cb.forced_response(SYS, t, u, executor=pool).outputs
    for k in range(3):
        assert_close(together[:, k], cb.forced_response(SYS, t, u[:, k]).outputs, 1e-6)


def test_step_and_initial_responses():
    steps = cb.step_response(SYS, amplitude=[0.4, 0.8])
    for k, u in enumerate([[0.4, 0], [0, 0.8]]):
        expected = cb.forced_response(PLANT, steps.time, by_hand(*u)).outputs
        assert_close(steps.outputs[:, k], expected, 1e-6)
    one = cb.step_response(SYS, steps.time, amplitude=0.8, input="r", output=1)
    assert_close(one.outputs, steps.outputs[1, 1], 1e-6)
    biased = cb.map_inputs(LAG, ["cos(a) + b"], ["a", "b"])
    assert cb.initial_response(biased, [0, 1], output=0).outputs[-1] == pytest.approx(1 - 1 / np.e)


@pytest.mark.parametrize(
    ("text", "inputs", "where"),
    [
        ("log(u)", [1, 0], "u = 0"),
        ("1 / (u - 0.3)", [0, 1], "u = 0.3"),
        ("sqrt(abs(u - 0.3) - 1e-7)", [0, 1], "u = 0.3"),
        ("sqrt(u)", lambda t: np.cos(2 * np.pi * t), "u = -"),
    ],
)
def test_a_value_that_is_not_finite_stops_a_simulation(text, inputs, where):
    with pytest.raises(ValueError, match=f"is not finite.* {where}") as caught:
        cb.forced_response(cb.map_inputs(LAG, [text], ["u"]), [0, 1], inputs)
    assert text in str(caught.value)


def test_loops_evaluate_only_inputs_that_occur():
    plant = cb.map_inputs(LAG, ["log(u)"], ["u"], name="plant")  # not finite at python-control's 0
    junction = ct.summing_junction(["r", "-y[0]"], "u")
    loops = ct.feedback(plant, 1), ct.interconnect([plant, junction], inputs="r", outputs="y[0]")
    for loop in (*loops, ct.feedback(plant.sample(0.5), 1)):
        y = ct.input_output_response(loop, np.arange(0, 20, 0.5), 1 + np.e).outputs
        assert y[-1] == pytest.approx(1, rel=1e-2)


def test_mapping_again_composes():
    inner = cb.map_inputs(LAG, ["max(max, 0) - b**2"], ["max", "b"])
    outer = cb.map_inputs(inner, {"max": "b + 1", "b": "-max"}, ["b", "max"])
    assert outer.bilinear is LAG
    assert outer.operating_point([5, 2]).outputs == [6 - 4]
    volts = cb.map_inputs(pipe_rig(3), {"heat": "volts**2 / 12"}, ["flow", "inlet", "volts"])
    assert volts.formulas == pipe_with_volts(3).formulas


@pytest.mark.parametrize(
    ("text", "limit"), [("u * u", "limit is 10000"), ("-" * 30 + "u", "levels")]
)
def test_composition_keeps_to_the_limits(text, limit):
    sys = cb.map_inputs(LAG, ["u"], ["u"])
    with pytest.raises(ValueError, match=f"cannot be composed.*{limit}"):
        for _ in range(15):
            sys = cb.map_inputs(sys, [text], ["u"])


def test_any_name_passes_through_but_is_never_read_as_a_formula():
    sys = cb.map_inputs(changed(LAG, inputs="T-1"), {}, ["T", "T-1"])
    assert sys.operating_point([5, 2]).outputs == [2]
    with pytest.raises(ValueError, match="cannot be composed"):
        cb.map_inputs(cb.map_inputs(LAG, ["2 * a"], ["a"]), ["T-1"], ["T", "T-1"])


def test_the_formulas_follow_new_names():
    sys = pipe_rig(3)
    sys.update_names(inputs=["inlet", "flow", "P"])
    assert list(sys.formulas.values()) == ["inlet", "6000 * inlet**0.8", "inlet * flow", "P"]
    sys.update_names(inputs=["P"] * 3)  # of which python-control keeps one
    assert str(pipe_rig(3)).splitlines()[4:8] == str(sys).splitlines()[4:8]


def test_copies():
    for sys in (SYS, SYS.sample(0.1)):
        for twin in (pickle.loads(pickle.dumps(sys)), copy.deepcopy(sys), sys.copy()):
            assert_close(
                twin.dynamics(0, np.ones(5), [1, 2]), sys.dynamics(0, np.ones(5), [1, 2]), 0
            )


def test_a_large_sparse_pipe_balances_its_heat():
    rig = cb.map_inputs(pipe(20_000), PIPE_FORMULAS, ["flow", "inlet", "heat"])
    assert sp.issparse(rig.bilinear.A)
    x = rig.operating_point([0.1, 290, 2000]).states
    assert 418 * (x[19_999] - 290) + 6 * (x[20_000:].mean() - 293) == pytest.approx(2000, rel=1e-5)


def test_compare():
    plant, t = cb.models.heat(6), np.linspace(0, 0.3, 31)
    rom = cb.bilinear_reduce(plant, 4, "truncate")
    x0, ramp = rom.reduction.reconstruct([1, 0, 0, 0]), np.linspace(0, 3, 31)
    rig, small = (cb.map_inputs(sys, ["-a**2"], ["a"]) for sys in (plant, rom))
    result = cb.compare(rig, [small, rig], t, ramp, x0)
    expected = cb.compare(plant, rom, t, lambda t: -100 * t**2, x0)
    assert result.max_error == pytest.approx([expected.max_error, 0], rel=1e-3)
    assert "order 4" in str(result)
    assert result.plot().axes.shape == (1, 2)


@pytest.mark.parametrize(
    "call",
    [
        cb.h2_norm,
        cb.hankel_singular_values,
        cb.series_radius,
        lambda sys: cb.gram(sys, "c"),
        lambda sys: cb.h2_error_gradient(changed(PLANT, D=0), sys),
        lambda sys: cb.output_error_bound(sys, sys, [0, 1], 1),
        lambda sys: ct.balred(sys, 2),
        ct.poles,
    ],
)
def test_linear_tools_point_to_the_bilinear_system(call):
    with pytest.raises(TypeError, match=r"MappedSS.*\.bilinear"):
        call(SYS)


@pytest.mark.parametrize(
    ("formulas", "inputs", "error", "message"),
    [
        ({"flim": "flow"}, ["flow"], ValueError, "'flim'.*nearest is 'film'"),
        (PIPE_FORMULAS, ["flow", "inlet"], ValueError, "'heat' of sys has no formula"),
        (["a"], ["a"], ValueError, "has 1 entries"),
        (["a"] * 4, ["a", "a"], ValueError, "repeats"),
        (["1"] * 4, [], ValueError, "empty"),
        (["pi"] * 4, ["pi"], ValueError, "another name"),
        (["a"] * 4, {"a", "b"}, TypeError, "list of the new inputs"),
        ([np.sqrt] * 4, ["a"], TypeError, "texts"),
    ],
)
def test_bad_arguments(formulas, inputs, error, message):
    with pytest.raises(error, match=message):
        cb.map_inputs(pipe(2), formulas, inputs)
