import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from oracles import assert_close, scalar
from plants import random_plant
from test_plotting import shown

import control_bilinear as cb

LINEAR, TIMES = random_plant(4, 2, 3).linear_part(), np.linspace(0, 3, 13)
INPUTS = np.array([np.sin(TIMES), np.cos(TIMES)])


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("forced", {"T": TIMES, "U": INPUTS, "return_x": True}),
        ("forced", {"T": TIMES, "U": INPUTS.T, "transpose": True, "return_x": True}),
        ("step", {"T": TIMES, "transpose": True, "return_x": True}),
        ("step", {"T": TIMES, "input": 1}),
        ("step", {"T": TIMES, "output": 2}),
        ("step", {"T": TIMES, "input": 1, "output": 0, "return_x": True}),
        ("step", {"T": TIMES, "input_indices": 0, "output_indices": 1, "squeeze": False}),
        ("step", {"T": 3, "timepts_num": 7}),
        ("initial", {"T": 3, "T_num": 7, "X0": 1, "output": 1, "return_x": True}),
        ("initial", {"T": TIMES, "X0": 1, "transpose": True}),
    ],
)
def test_keywords_mean_what_they_do_in_python_control(name, keywords):
    ours, theirs = (getattr(m, f"{name}_response")(LINEAR, **keywords) for m in (cb, ct))
    for mine, other in zip(ours, theirs, strict=True):
        assert_close(mine, other, 1e-7)
    for attribute in ("output_labels", "input_labels", "trace_labels", "sysname"):
        assert getattr(ours, attribute) == getattr(theirs, attribute)


def test_signals_by_name_keep_their_own_amplitude():
    sys = cb.BilinearSS(-2, [1, -1], [[1, 3]], [[1], [2]], inputs=["a", "b"], outputs=["x", "y"])
    for amplitude in (2, [5, 2]):
        response = cb.step_response(sys, 20, amplitude=amplitude, input="b", output="y")
        assert response.outputs[-1] == pytest.approx(3)


def test_a_transposed_ensemble():
    inputs = np.random.default_rng(0).standard_normal((2, 5, 13))
    response = cb.forced_response(LINEAR, TIMES, inputs.transpose(2, 0, 1), transpose=True)
    assert_close(
        response.outputs, cb.forced_response(LINEAR, TIMES, inputs).y.transpose(2, 0, 1), 0
    )


@pytest.mark.parametrize("name", ["forced", "step", "initial"])
def test_a_list_of_systems_shares_its_times(name):
    function, systems = getattr(cb, f"{name}_response"), [scalar(A=-9, N=0), scalar(N=0)]
    responses = function(systems, TIMES if name == "forced" else None, X0=2)
    assert isinstance(responses, ct.TimeResponseList)
    assert responses[0].time[-1] == pytest.approx(3 if name == "forced" else 7, rel=0.07)
    for sys, response in zip(systems, responses, strict=True):
        assert_close(response.outputs, function(sys, responses[1].time, X0=2).outputs, 0)
    assert responses.plot().lines.size


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"sys": []}, "empty"),
        ({"timepts_num": 1}, "timepts_num"),
        ({"transpose": "yes"}, "transpose"),
        ({"progress": 2}, "progress"),
        ({"input": 2}, "input"),
        ({"output": "z"}, "output"),
        ({"input": 1, "input_indices": 0}, "not both"),
    ],
)
def test_wrong_keywords(keywords, message):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        cb.step_response(**{"sys": LINEAR} | keywords)


@pytest.mark.parametrize("inputs", [np.sin, np.sin(TIMES)])
def test_progress(inputs, capsys):
    cb.forced_response(scalar(), TIMES, inputs)
    assert not capsys.readouterr().err
    cb.forced_response(scalar(), TIMES, inputs, progress=True)
    assert "simulating" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["heat$shifted$reduced", r"$\bad{$", "_first"])
def test_plots_show_names_as_written(name):
    sys = scalar()
    sys.name = name
    assert f"Step response for {name}" in shown(cb.step_response(sys, 1).plot())
    plt.close()
    assert name in map(str.strip, shown(cb.step_response([sys, scalar()], 1).plot()))
