"""The systems that each release pickled still open. Each file was written by its own release."""

import pickle
from pathlib import Path

import pytest
from oracles import assert_close

import control_bilinear as cb


def unpickled(name):
    return pickle.loads((Path(__file__).parent / "saved" / name).read_bytes())


def test_pickles_of_the_first_release_load():
    saved = unpickled("systems_v1.pickle")
    plant, rom = saved["plant"], saved["rom"]
    assert (plant.name, plant.input_labels, saved["sparse"].A.nnz) == ("tank", ["valve"], 12)
    assert (saved["window"], saved["error"].radius) == (cb.TimeWindow(0, 1), 2)
    assert_close(cb.h2_error_gradient(plant, rom).N, saved["gradient_N"], 1e-8)
    error = cb.h2_norm(plant - rom, rom.reduction.interval)
    assert error == pytest.approx(rom.reduction.error, rel=1e-6)
    again = cb.compare(plant, rom, saved["time"], 1)
    assert again.max_error == pytest.approx(saved["max_error"], rel=1e-4)
    assert "optimal" in repr(rom.reduction)
    assert "tank" in str(plant)


def test_pickles_of_the_second_release_load():
    saved = unpickled("objects_v2.pickle")
    assert all(item is getattr(cb, name) for name, item in saved["functions"].items())
    assert all(item is getattr(cb.models, name) for name, item in saved["models"].items())
    plant, rom, comparison = saved["plant"], saved["rom"], saved["comparison"]
    assert (rom.reduction.inputs, rom.reduction.interval) == (saved["inputs"], saved["window"])
    assert list(saved["bands"]) == [cb.FrequencyBand(0, 1), cb.FrequencyBand(2, 3)]
    assert [str(error) for error in saved["errors"]] == list("abcdefg")
    x, u, t = [1, 0, 1], [1, 0.5], saved["response"].time
    old, new = saved["sampled"], plant.sample(0.1)
    assert_close(old.dynamics(0, x, u), new.dynamics(0, x, u), 1e-14)
    assert_close(old.linearize(x, u).B, new.linearize(x, u).B, 1e-14)
    again = cb.forced_response(plant, t, u, return_states=True)
    assert_close(saved["response"].states, again.states, 1e-6)
    assert_close(saved["responses"][0].outputs, cb.step_response(plant, t).outputs, 1e-6)
    assert_close(cb.compare(plant, [rom], t, u, x).output_errors, comparison.output_errors, 1e-4)
    assert "optimal, order 2" in repr(comparison)
    assert "simulated error" in repr(rom.reduction)
    cb.compare(saved["shifted"], [saved["of_shifted"], saved["named"]], t, u)
    with pytest.warns(cb.BilinearWarning, match="operating points"):
        cb.compare(plant, saved["of_shifted"], t, u)


def test_pickles_of_the_third_release_load():
    saved = unpickled("objects_v3.pickle")
    assert all(item is getattr(cb, name) for name, item in saved["functions"].items())
    rom, fit, x, u = saved["rom"], saved["fit"], [1, -1], [0.5, 1]
    old, new = saved["sampled"], rom.sample(0.1)
    assert_close(old.dynamics(0, x, u), new.dynamics(0, x, u), 1e-14)
    assert_close(old.linearize(x, u).B, new.linearize(x, u).B, 1e-14)
    steady = [each.operating_point(u).outputs[0] for each in (saved["mapped"], rom)]
    assert abs(steady[0] - steady[1]) <= rom.reduction.steady_errors[0]
    assert "peak error in T" in repr(rom.reduction)
    assert cb.kalman_filter(rom, 0.1, {"T": 0.1}, {"flow": 0.2}).output_labels[-1] == "flow_error"
    assert (fit.reduction.ignored_samples, fit.reduction.spread) == (None, None)
    assert "simulated error" in repr(fit.reduction)
