import re
import shutil
import subprocess

import cases
import control as ct
import numpy as np
import pytest
from firmware import STRICT, Compiled, by_sample, slope_error
from mapped_plants import PIPE_VOLTS_LIMITS, pipe_with_volts, tied_buck
from oracles import changed
from plants import random_plant

import control_bilinear as cb
from control_bilinear.export import c
from control_bilinear.export.trial import Trial

pytestmark = pytest.mark.skipif(
    not (shutil.which("cc") and shutil.which("c++")), reason="no C and C++ compilers"
)
R = cb.InputRange
any_flags = pytest.mark.parametrize("flags", [[], ["-Ofast"]])
#: A body in kelvin with a time constant of 50 to 100 s, a heater, and a fan.
BODY = cb.BilinearSS(-0.01, [None, -0.01], [[0.5, 2.93]], 1, drift=2.93)
AFFINE = changed(random_plant(5, 3, mass=True), D=np.ones((2, 3)), drift=1, offset=[300, 4])
TURNING = cb.BilinearSS([[-1e-3, 1], [-1, -1e-3]], [[0, 1], [-1, 0]], [0, 0], [1, 0])
#: Each with its period, range and start.
MODELS = {
    "affine": (AFFINE, 0.2, R(-0.5, 1), 0),
    "boost": (cb.models.boost(3), 5e-5, R(0.2, 0.8), 0),
    "fixed inputs": (changed(AFFINE, N=[*AFFINE.N[:2], None]), 0.2, R([0, 0.3, 0], [1, 0.3, 0]), 0),
    "linear": (cb.bilinear_ss(ct.ss(-2, [[1, 3]], 1, [[0, 1]]), None), 1, R(0, 1), 0),
    "many inputs": (random_plant(6, 12, coupling=0.1), 0.3, R(-1, 1), 0),
    "kelvin": (BODY, 2, R(0, 1), 293),
    "pipe": (pipe_with_volts(3), 2, PIPE_VOLTS_LIMITS, 293),
    "tied": (tied_buck(1), 1e-5, R(0.2, 0.8), 0),
    "no drive": (TURNING, 0.1, R(-0.5, 0.5), 0.3),
}


def single(sys, folder, Ts, inputs=None, **keywords):
    return Compiled(sys, folder, Ts, precision="single", inputs=inputs, **keywords)


def with_any_flags(monkeypatch, sys, folder, Ts, inputs, **keywords):
    """The code compiled with and without fast math. The slow choice of the step is made once."""
    trial = Trial(sys, Ts, inputs, np.float32, keywords.get("jacobians", False), "")
    monkeypatch.setattr(c, "Trial", lambda *arguments: trial)
    for k, flags in enumerate([[], ["-Ofast"]]):
        (own := folder / str(k)).mkdir()
        yield single(sys, own, Ts, inputs, flags=flags, **keywords)


def figures(header):
    """The error, that at rest, and the span, of each output."""
    return np.array(re.findall(r"error (\S+), at rest (\S+), span (\S+)", header), float).T


def signals(sys, inputs, steps):
    """A sine, a triangle, a chirp and a square wave, in turn."""
    u = cases.Case(sys, inputs, 1).test_signals(5, 4, steps // 4)[1]
    return u.reshape(len(u), -1).T


@pytest.mark.usefixtures("short_trial")
@pytest.mark.parametrize("name", MODELS)
def test_it_keeps_what_the_header_says(name, tmp_path):
    sys, Ts, inputs, start = MODELS[name]
    code, u = single(sys, tmp_path, Ts, inputs, jacobians=True), signals(sys, inputs, 2000)
    exact, x = by_sample(sys, Ts, start := np.full(sys.nstates, start, float), u)
    errors = abs(code.run(start, u) - exact).max(0)
    assert (errors <= figures(code.header)[0]).all()
    assert (errors <= 1e-4 * np.ptp(exact, axis=0)).all()
    for row in u[::250]:
        (A, B), linear = code.jacobians(x, row), sys.sample(Ts).linearize(x, row)
        assert slope_error((A, B), linear) < 0.01
        assert (abs(B - linear.B).max(0) <= 0.01 * abs(linear.B).max(0) + 1e-6).all()
    assert {"many inputs": "one inverse", "boost": "a series"}.get(name, "A step") in code.header
    assert "double" not in code.header + (tmp_path / "model.c").read_text()


@pytest.mark.usefixtures("short_trial")
@pytest.mark.parametrize("name", ["boost", "many inputs", "kelvin"])
def test_the_emulation_is_the_compiled_code(name, tmp_path, monkeypatch):
    """On the trial's own runs, both have the same errors but for the order of rounding."""
    sys, Ts, inputs, _ = MODELS[name]
    trial = Trial(sys, Ts, inputs, np.float32, False, "")
    monkeypatch.setattr(c, "Trial", lambda *arguments: trial)
    code = single(sys, tmp_path, Ts, inputs)
    runs = zip(trial.runs.x[0], trial.runs.u[trial.runs.index.T], strict=True)
    errors = abs(np.stack([code.run(x, u) for x, u in runs], 1) - trial.runs.y).max((0, 1))
    assert errors == pytest.approx(trial.errors, rel=0.25)


@any_flags
def test_the_status_and_the_clamp(short_trial, tmp_path, flags):
    sys = cb.map_inputs(cb.BilinearSS(-1, -1, 1, 1, 1), ["sqrt(0.8 - u) + u"], ["u"])
    code = single(sys, tmp_path, 0.1, R(0.2, 0.8), jacobians=True, flags=flags)
    for inside, outside in [(0.2, -5), (0.8, 0.81)]:
        (x, status), (clamped, flag) = code.step(3, inside), code.step(3, outside)
        assert (status, flag, x) == (0, 1, clamped)
        assert code.run(3, [inside]) == code.run(3, [outside])
        np.testing.assert_array_equal(code.jacobians(3, inside), code.jacobians(3, outside))
    assert [code.step(3, u) for u in (np.nan, np.inf, -np.inf)] == [(3, 2)] * 3


@pytest.mark.slow
def test_a_short_period_in_kelvin_needs_a_centred_state(tmp_path):
    with pytest.raises(ValueError, match=r"rounding alone moves output 0.* centre them"):
        single(BODY, tmp_path, 0.05, R(0, 1))
    assert not list(tmp_path.iterdir())
    rom = cb.bilinear_reduce(BODY, 1, inputs=R(0, 1), initial_states=293)
    code, u = single(rom, tmp_path, 0.05), signals(rom, R(0, 1), 20_000)
    exact = by_sample(rom, 0.05, rom.reduction.project(293), u)[0]
    assert exact[0] == pytest.approx(293, abs=0.01)
    assert abs(code.run(code.reset(), u) - exact).max() < 1e-4 * np.ptp(exact)


def test_a_refusal_says_when_only_the_jacobians_fail(short_trial, tmp_path):
    """The output sees only a lag. Two hidden states turn by up to 300 radians in a period."""
    sys = cb.BilinearSS(-np.eye(3), [[0, 0, 0], [0, 0, 300], [0, -300, 0]], np.ones(3), [1, 0, 0])
    y = single(sys, tmp_path, 1, R(0, 1)).run(np.zeros(3), np.ones(10))
    assert y[:, 0] == pytest.approx(1 - np.exp(-np.arange(10)), abs=1e-4)
    with pytest.raises(ValueError, match="gives the Jacobians"):
        single(sys, tmp_path, 1, R(0, 1), jacobians=True)


def test_a_slow_state_does_not_stop_short(tmp_path, monkeypatch):
    for code in with_any_flags(monkeypatch, cb.BilinearSS(-1, None, 1, 1), tmp_path, 1e-5, R(0, 1)):
        miss = abs(1 - code.run(0, np.ones(2_000_000), outputs=False))
        assert miss <= figures(code.header)[1] < 1e-5


@pytest.mark.parametrize(("hours", "trickle"), [(1, -0.01), (1 / 60, -1e-4)])
def test_an_integrator_does_not_freeze(tmp_path, hours, trickle, monkeypatch):
    sys = cb.BilinearSS(0, None, 1 / (3600 * hours), 1)
    u = np.repeat([1, trickle], [round(288_000 * hours), 3_600_000])
    for code in with_any_flags(monkeypatch, sys, tmp_path, 0.01, R(-1, 1), jacobians=True):
        charge = code.run(code.reset(), u, False)
        assert charge == pytest.approx(0.8 + 10 * trickle / hours, abs=1e-5)
        A, B = code.jacobians(0.5, 1)
        assert [*A.flat, *B.flat] == pytest.approx([1, 0, 0, 0, 0.01 * sys.B.item(), 0], 1e-6)


def test_a_tiny_period_in_kelvin_reaches_the_steady_state(tmp_path):
    code = single(BODY, tmp_path, 1e-3, R(0, 1))
    assert code.run(293, np.tile([1, 0], (2_000_000, 1)), False) == pytest.approx(343, abs=1e-3)


@any_flags
@pytest.mark.parametrize("precision", ["single", "double"])
def test_an_output_needs_only_the_inputs_that_it_passes(precision, flags, short_trial, tmp_path):
    core = cb.BilinearSS(-1, [-1, None, None], [[0, 1, 0]], [1, 1], [[0, 0, 0], [0, 0, 2]])
    sys = cb.map_inputs(core, ["1 / R", "V / R", "max(w, 0)"], ["R", "V", "w"])
    limits = {"inputs": R([1, 0, 0], 2)} if precision == "single" else {}
    code = Compiled(sys, tmp_path, 0.1, flags, precision=precision, **limits)
    for u in ([0, 0, 1], [np.nan, 1, 1]):
        assert code.run(3, [u])[0] == pytest.approx([3, 5])
    assert code.run(3, [[1, 1, np.nan]])[0] == pytest.approx([3, np.nan], nan_ok=True)
    for u in ([1, np.nan, 0], [1, 1, np.inf], [1, 1, np.nan]):
        x, status = code.step(3, u)
        assert (x, status) == (3, 2) if precision == "single" else np.isnan(x)


def test_an_unstable_model_is_tried_while_it_is_of_a_fair_size(tmp_path):
    sys = cb.BilinearSS([[0, 1], [9, 0]], [[0, 0], [1, 0]], [0, 1], [1, 0])
    code, u = single(sys, tmp_path, 0.01, R(-1, 1)), signals(sys, R(-1, 1), 100)
    assert 50 < int(re.search(r"(\d+) steps", code.header)[1]) < 500
    exact = by_sample(sys, 0.01, np.full(2, 0.1), u)[0]
    assert abs(code.run([0.1, 0.1], u) - exact).max() < 1e-4 * np.ptp(exact)


def test_a_model_from_measurements_has_a_range_and_no_start(short_trial, tmp_path):
    t, u = np.arange(400.0), np.random.default_rng(0).uniform(1, 2, 40).repeat(10)
    y = by_sample(cb.BilinearSS(-0.1, -0.1, 1, 1, offset=300), 1, np.zeros(1), u[:, None])[0]
    code = single(cb.bilinear_fit((t, u, y.T), 1), tmp_path, 1)
    assert not code.reset().any()
    assert [code.step(0, level)[1] for level in (0.9, u.min(), u.max(), 2.1)] == [1, 0, 0, 1]
    assert code.run(0, u)[100:] == pytest.approx(y[100:], abs=1e-3)


def test_both_precisions_share_a_file_in_cpp(short_trial, tmp_path):
    sys, Ts, inputs, _ = MODELS["many inputs"]
    cb.export_c(sys, tmp_path / "one.c", Ts, precision="single", inputs=inputs, jacobians=True)
    cb.export_c(sys, tmp_path / "two.c", Ts, jacobians=True)
    (tmp_path / "both.cpp").write_text('#include "one.c"\n#include "two.c"\n')
    macros = [f"-D{macro}=1" for macro in ("A", "B", "NX", "TABLE", "SIZE", "LIMITS")]
    subprocess.run(["c++", *STRICT[1:], *macros, "-c", "both.cpp"], cwd=tmp_path, check=True)


ROOT = cb.map_inputs(cb.BilinearSS(-1, 1, 1, 1), ["sqrt(u)"], ["u"])
ARRHENIUS = cb.map_inputs(cb.BilinearSS(-1, -1, 1, 1), ["1e40 * exp(-28000 / T)"], ["T"])
#: A float holds the ends of this table to only 2e-4 of its width.
NARROW = cb.map_inputs(cb.BilinearSS(-1, -1, 1, 1), ["interp(T, [300.1, 300.2], [0, 1])"], ["T"])


@pytest.mark.parametrize(
    ("sys", "Ts", "keywords", "error", "message"),
    [
        (BODY, 1, {"precision": "half"}, ValueError, "precision must be"),
        (BODY, 1, {}, ValueError, "needs the range"),
        (BODY, 1, {"inputs": (0, 1)}, TypeError, "must be an InputRange"),
        (BODY, 1, {"inputs": R([0] * 3, 1)}, ValueError, "limits for 3 inputs"),
        (BODY, 1, {"inputs": R(0, 1), "precision": "double"}, cb.BilinearWarning, "never clamps"),
        (ROOT, 1, {"inputs": R(-1, 1)}, ValueError, "not finite at u = -1"),
        (ROOT, 1e3, {"inputs": R(0, 1e6)}, ValueError, "overflows"),
        (ARRHENIUS, 1, {"inputs": R(295, 305)}, ValueError, "28000 / T.* not finite in single"),
        (NARROW, 1, {"inputs": R(300.1, 300.2)}, ValueError, "rounding of the inputs moves"),
        (cb.models.heat(9), 1, {"inputs": R(-1, 0)}, ValueError, "at most 64 states"),
        (changed(TURNING, B=np.ones(2)), 1e3, {"inputs": R(0, 1)}, ValueError, "Shorten Ts"),
    ],
)
def test_refusals(sys, Ts, keywords, error, message, short_trial, tmp_path):
    with pytest.raises(error, match=message):
        cb.export_c(sys, tmp_path / "model.c", Ts, **{"precision": "single"} | keywords)
    assert not list(tmp_path.iterdir())
