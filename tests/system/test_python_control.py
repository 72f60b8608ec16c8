"""The table in docs/python-control.md is true."""

import pickle
import re
from pathlib import Path

import control as ct
import numpy as np
import pytest
from oracles import assert_close, changed, folded
from plants import random_plant

import control_bilinear as cb

PAGE = (Path(__file__).parents[2] / "docs/python-control.md").read_text(encoding="utf-8")
TABLE = [
    (verdict, name)
    for verdict, names in re.findall(r"^\| ([\w ]+) \| (`.*`) \|$", PAGE, re.MULTILINE)
    for name in re.findall(r"`(\w+)`", names)
]
SISO = random_plant(4, 1, 1, mass=True)
SPECIAL = {
    "create_statefbk_iosystem": changed(SISO, C=np.eye(4), D=None),
    **dict.fromkeys(["h2syn", "hinfsyn"], changed(random_plant(4, mass=True), D=[[0, 1], [1, 0]])),
}
TIMES, LAG = np.linspace(0, 1, 11), ct.ss(-1, 1, 1, 0)
ARGUMENTS = {
    **dict.fromkeys(["input_output_response", "forced_response"], (TIMES, 1)),
    **dict.fromkeys(["step_response", "impulse_response"], (TIMES,)),
    **dict.fromkeys(["series", "parallel", "feedback", "append"], (LAG,)),
    **dict.fromkeys(["balred", "balanced_reduction"], (2,)),
    **dict.fromkeys(["h2syn", "hinfsyn", "lqe", "create_estimator_iosystem"], (1, 1)),
    "initial_response": (TIMES, np.ones(4)),
    "find_operating_point": (np.zeros(4), 0.5),
    "create_statefbk_iosystem": (np.full((1, 4), 0.1),),
    "linearize": (np.ones(4), 0.5),
    "gram": ("c",),
    "model_reduction": ([3],),
    "similarity_transform": (np.eye(4),),
    "lqr": (np.eye(4), 1),
    "mixsyn": (LAG, ct.ss([], [], [], 1)),
}


POINTS_ON = TypeError, r"linear_part\(\)"
#: Each refusal, so that none can turn into an accident of the call.
REFUSALS = {
    **dict.fromkeys(
        ["balred", "balanced_reduction", "h2syn", "hinfsyn"],
        (TypeError, r"bilinear_reduce.*linear_part\(\)"),
    ),
    **dict.fromkeys(["poles", "zeros", "dcgain", "damp", "minreal", "lqr", "lqe"], POINTS_ON),
    **dict.fromkeys(["frequency_response", "singular_values_response"], POINTS_ON),
    **dict.fromkeys(["nyquist_response", "nyquist_plot", "bode_plot"], POINTS_ON),
    **dict.fromkeys(["nichols_plot", "singular_values_plot"], POINTS_ON),
    **dict.fromkeys(["ss", "tf", "mixsyn"], (TypeError, "must be a StateSpace or Transfer")),
    **dict.fromkeys(["ssdata", "root_locus_map"], (TypeError, "Can't convert given type")),
    **dict.fromkeys(["gram", "hsvd"], (ValueError, "must be StateSpace")),
    **dict.fromkeys(["norm", "model_reduction"], (TypeError, "must be a `?StateSpace")),
    **dict.fromkeys(
        ["canonical_form", "similarity_transform"], (TypeError, "can only take in a StateSpace")
    ),
    "append": (AttributeError, "no attribute 'append'"),
    "bandwidth": (TypeError, "must be a LTI"),
    "impulse_response": (ValueError, "must be LTI"),
    "step_info": (ValueError, "non-LTI"),
    "margin": (ValueError, "must be either a linear system"),
    "create_estimator_iosystem": (ct.ControlArgument, "must be a linear"),
}


def call(name, sys):
    if name == "interconnect":
        return ct.interconnect([sys], inputs="u[0]", outputs="y[0]")
    return getattr(ct, name)(sys, *ARGUMENTS.get(name, ()))


def numbers(result):
    if isinstance(result, tuple):
        result = (
            result[0] if isinstance(result[0], ct.StateSpace) and result[0].nstates else result[1]
        )
    if isinstance(result, ct.InputOutputSystem):
        result = ct.input_output_response(result, TIMES, np.ones((result.ninputs, len(TIMES))))
    return result.outputs


def test_the_table_lists_every_refusal():
    assert {verdict for verdict, _ in TABLE} == {"works", "refuses"}
    assert {name for verdict, name in TABLE if verdict == "refuses"} == set(REFUSALS)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
@pytest.mark.parametrize(("verdict", "name"), TABLE)
def test_each_function(verdict, name):
    sys = SPECIAL.get(name, SISO)
    if verdict == "refuses":
        error, message = REFUSALS[name]
        with pytest.raises(error, match=message):
            call(name, sys)
        call(name, sys.linear_part())
        return
    A, N, B, C = folded(sys)
    twin = ct.nlsys(
        lambda t, x, u, _: (A + u[0] * N[0]) @ x + B @ u,
        lambda t, x, u, _: C @ x,
        states=4,
        inputs=sys.ninputs,
        outputs=sys.noutputs,
    )
    assert_close(numbers(call(name, sys)), numbers(call(name, twin)), 1e-5)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
@pytest.mark.parametrize(("verdict", "name"), TABLE)
def test_each_function_behind_formulas(verdict, name):
    sys = SPECIAL.get(name, SISO)
    mapped = cb.map_inputs(sys, {}, sys.input_labels)
    if verdict == "works":
        assert_close(numbers(call(name, mapped)), numbers(call(name, sys)), 1e-9)
        return
    error, message = REFUSALS[name]
    with pytest.raises(error, match="sys.bilinear" if "linear_part" in message else message):
        call(name, mapped)


def test_feedback_needs_a_state_space_first():
    with pytest.raises(TypeError, match="Can't convert given type"):
        ct.feedback(ct.tf(LAG), SISO)
    loops = ct.feedback(SISO, ct.tf(LAG)), ct.feedback(SISO, LAG), ct.feedback(LAG, SISO)
    assert_close(numbers(loops[0]), numbers(loops[1]), 1e-6)
    assert loops[2].nstates == 5


@pytest.mark.parametrize("response", [ct.step_response, ct.initial_response])
def test_responses_need_times(response):
    with pytest.raises(ValueError, match="can't automatically compute T"):
        response(SISO)


def test_linear_attributes_are_absent_and_not_broken():
    assert not hasattr(SISO, "poles")
    with pytest.raises(AttributeError, match="no attribute 'misspelt'"):
        _ = SISO.misspelt
    with pytest.raises(TypeError) as caught:
        ct.poles(SISO)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_dt_may_say_continuous():
    assert changed(SISO, dt=0).dt == changed(SISO, dt=None).dt == 0
    for dt in (0.1, True, "0", [0]):
        with pytest.raises(ValueError, match=r"dt is .*sample\(Ts\)"):
            changed(SISO, dt=dt)


def test_a_repeated_output_gets_default_names():
    linear = ct.ss(-1, 1, [[1], [2]], 0, inputs="valve", outputs=["a", "b"])[[0, 0], :]
    sys = cb.bilinear_ss(linear, 0.5)
    assert sys.input_labels + sys.output_labels == ["valve", "y[0]", "y[1]"]
    assert cb.h2_norm(linear) == pytest.approx(1)


@pytest.mark.parametrize("Ts", [None, 0.1])
@pytest.mark.parametrize(
    ("x0", "u0"),
    [([[1, 2], 3, 4], [[1], 2]), ([1, 0], [0]), ((np.ones(2), 0), 1), (np.eye(2), None)],
)
def test_linearize_joins_pieces_and_pads_as_python_control_does(Ts, x0, u0):
    sys = random_plant(4, mass=True)
    sys = sys.sample(Ts) if Ts else sys
    ours, theirs = ct.linearize(sys, x0, u0), ct.NonlinearIOSystem.linearize(sys, x0, u0)
    assert_close(np.hstack([ours.A, ours.B]), np.hstack([theirs.A, theirs.B]), 1e-5)


def test_linearize_warns_of_padding_and_refuses_too_much():
    sys = cb.BilinearSS(-np.diag([1, 2, 3]), -np.eye(3), [1, 1, 1], [1, 1, 1])
    with pytest.warns(cb.BilinearWarning, match="x0 is too short"):
        assert sys.linearize([1, 2], 1).B.ravel().tolist() == [0, -1, 1]
    for x0 in ([[1, 2], [3, 4]], []):
        with pytest.raises(ValueError, match=r"x0 has shape .*expected \(3,\)"):
            sys.linearize(x0, 1)


def test_return_result_keeps_the_point_that_the_root_finder_doubts():
    plant = cb.models.heat(5)
    found = ct.find_operating_point(plant, np.zeros(25), -15, return_result=True)
    assert_close(found.outputs, plant.operating_point(-15).outputs, 1e-8)
    assert "return_result=True" in PAGE


def test_a_diagonal_gain_keeps_the_names():
    names = {"inputs": ["heat", "fan"], "outputs": ["wall", "air"]}
    sys, mixing = changed(random_plant(4), **names), np.array([[0, 1], [1, 0]])
    for same in (sys * np.eye(2), np.diag([2, 3]) * sys, sys * np.array(2), sys * 2):
        assert [same.input_labels, same.output_labels] == list(names.values())
    assert (sys * mixing).input_labels == (sys * np.eye(2, 3)).input_labels[:2] == ["u[0]", "u[1]"]
    assert (mixing * sys).output_labels == ["y[0]", "y[1]"]
