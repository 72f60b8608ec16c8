"""Inputs as people give them: each gives the right model, or a message that names the cause."""

import numpy as np
import pytest
import scipy.linalg as la
from cases import simulated_error
from oracles import assert_close, assert_same_system, changed

import control_bilinear as cb
from control_bilinear.reduction.for_inputs.recordings import read_recordings

HEAT = cb.models.heat(5)
P = cb.BilinearSS(-np.diag([1, 2]), [None, -np.eye(2)], [[1, 0], [1, 1]], [1, 1])
T = np.linspace(0, 0.4, 201)


def chain():
    K, N = 2 * np.eye(20) - np.eye(20, k=1) - np.eye(20, k=-1), np.zeros((40, 40))
    N[20, 20] = -0.3
    A = np.block([[0 * K, np.eye(20)], [-K, -0.05 * (np.eye(20) + K)]])
    return cb.BilinearSS(A, N, np.eye(40)[20], np.eye(40)[4])


@pytest.mark.parametrize(
    "recording",
    [
        -15 + 1e-13 * np.sin(20 * T),
        np.float32(-15.1 + 1e-6 * np.sin(20 * T)),
        lambda t: -15 * (np.sin(9 * t) ** 2 + np.cos(9 * t) ** 2),
    ],
)
def test_a_recording_that_is_constant_but_for_rounding(brief, recording):
    rom = cb.bilinear_reduce(HEAT, 3, inputs=recording, timepts=T)
    level = rom.reduction.inputs.low[0]
    exact = la.eigvals((HEAT.A + level * HEAT.N[0]).toarray()).real.max()
    assert abs(rom.N[0]).max() < 100
    assert la.eigvals(rom.A + (level + 1e-6) * rom.N[0]).real.max() == pytest.approx(exact, rel=0.1)
    assert cb.compare(HEAT, rom, T, recording).output_errors < 1e-3


@pytest.mark.parametrize("noise", [1e-17 * np.sin(300 * T), 0.1 + 0.2 - 0.3 + 0 * T])
def test_an_input_that_is_zero_but_for_rounding(brief, noise):
    rom = cb.bilinear_reduce(P, 1, inputs=[np.sin(9 * T), noise], timepts=T)
    assert max(abs(rom.N[1]).max(), abs(rom.B[:, 1]).max()) == 0
    assert rom.reduction.simulated_error < 0.05


def test_a_small_swing_that_matters_is_kept(brief):
    start = HEAT.operating_point(-15).states
    u = -15 + 1e-5 * np.sin(20 * T)
    rom = cb.bilinear_reduce(HEAT, 3, inputs=u, timepts=T, initial_states=start)
    y = cb.forced_response(HEAT, T, u, start, rtol=1e-11).outputs
    ours = cb.forced_response(rom, T, u, rom.reduction.project(start), rtol=1e-11).outputs
    assert simulated_error(y[None], ours) < 0.02


def test_a_function_is_read_between_the_times(brief):
    def wave(t):
        return -15 + 15 * np.cos(63 * t)

    rom = cb.bilinear_reduce(HEAT, 2, inputs=wave, timepts=np.linspace(0, 1, 11))
    limits = rom.reduction.inputs
    assert_close([*limits.low, *limits.high], [-30, 0], 1e-4)
    t = np.linspace(0, 1, 501)
    y, ours = (cb.forced_response(sys, t, wave).outputs[None] for sys in (HEAT, rom))
    assert simulated_error(y, ours) < 1.2 * rom.reduction.simulated_error < 0.1


def test_a_function_that_is_too_fast_warns():
    with pytest.warns(cb.BilinearWarning, match="too fast.*timepts"):
        read_recordings(lambda t: np.sin(1e6 * t), T, cb.BilinearSS(-1, 0, 1, 1))
    assert (
        len(read_recordings(lambda t: 1.0 * (t > 0.1234), T, cb.BilinearSS(-1, 0, 1, 1))[0].times)
        > 8000
    )
    assert_close(read_recordings(lambda t: 3 * t, T, cb.BilinearSS(-1, 0, 1, 1))[0].times, T, 1e-15)


@pytest.mark.parametrize("method", ["truncate", "matchdc", "irka", "pseudo"])
def test_constant_inputs_of_which_one_is_zero(brief, method):
    rom = cb.bilinear_reduce(P, 1, method, inputs=[1, 0], timepts=[0, 1])
    true = cb.compare(P, rom, np.linspace(0, 1, 401), [1, 0]).output_errors[0]
    assert true < min(1.01 * rom.reduction.simulated_error, 0.3)
    limits = cb.InputRange([1, 0], [1, 0])
    assert_same_system(rom, cb.bilinear_reduce(P, 1, method, inputs=limits, timepts=[0, 1]))


def test_other_names_and_sets_are_refused():
    with pytest.raises(ValueError, match=r"u\[0\]"):
        cb.bilinear_reduce(P, 1, inputs=cb.InputRange({"a": -5, "b": -5}, {"a": 5, "b": 5}))
    with pytest.raises(TypeError, match="bandwidth is a set"):
        cb.InputRange([0, 0], 1, bandwidth={3, 1})
    with pytest.raises(ValueError, match=r"u\[1\]"):
        cb.bilinear_reduce(P, 1, inputs={"u[0]": T, "b": T}, timepts=T)


def test_a_window_counts_from_the_first_sample(brief):
    t = np.linspace(100, 101, 101)
    keywords = {"inputs": -15 + 15 * np.sin(20 * t), "timepts": t, "method": "truncate"}
    with pytest.raises(ValueError, match=r"counted from its first sample.*TimeWindow\(0, 1\)"):
        cb.bilinear_reduce(HEAT, 2, interval=cb.TimeWindow(100, 101), **keywords)
    rom = cb.bilinear_reduce(HEAT, 2, interval=cb.TimeWindow(0, 1), **keywords)
    assert rom.reduction.horizon == 1
    with pytest.warns(cb.BilinearWarning, match="counted from its first sample, at t = 0.5"):
        keywords["timepts"] = t - 99.5
        cb.bilinear_reduce(HEAT, 2, interval=cb.TimeWindow(0.5, 1.5), **keywords)


@pytest.mark.parametrize("own_times", [True, False])
@pytest.mark.parametrize("plant", [HEAT, P])
def test_recordings_that_differ_in_length(plant, own_times):
    runs = [np.ones((plant.ninputs, count)).squeeze() for count in (41, 31)]
    times = [T[:41], T[:31]] if own_times else T[:41]
    with pytest.raises(ValueError, match="differ in length, with 31 to 41 samples.*np.pad"):
        cb.bilinear_reduce(plant, 1, inputs=runs, timepts=times)


@pytest.mark.filterwarnings("ignore:.*(unstable at|grows as)")
def test_a_model_that_is_worse_than_a_constant_warns(unsearched):
    with pytest.warns(cb.BilinearWarning, match="worse than a constant.*method='optimal'"):
        rom = cb.bilinear_reduce(
            chain(), 5, "matchdc", cb.TimeWindow(0, 120), inputs=cb.InputRange(0, 3)
        )
    assert rom.reduction.simulated_error > 1


def test_the_report_says_what_its_figures_are(brief):
    assert "could not improve on its initial guess" in str(cb.bilinear_reduce(HEAT, 4).reduction)
    named = changed(P, C=np.eye(2), D=None)
    named.update_names(outputs=["wall <b>", "air"])
    report = cb.bilinear_reduce(named, 1, inputs=cb.InputRange(0, 1)).reduction
    lines = str(report).splitlines()
    for line, name, peak in zip(lines, named.output_labels, report.peak_errors, strict=False):
        assert name in line and f"{peak:.3g}" in line
    assert "the worst found, not a bound" in lines[2]
    assert "on average" in str(report)
    assert "wall &lt;b&gt;" in report._repr_html_()
