"""Reduction and the worst input for plants whose inputs enter through formulas."""

import pickle

import numpy as np
import pytest
from mapped_plants import AMBIENT, PIPE_VOLTS_LIMITS, PIPE_WINDOW, pipe_with_volts, tied_buck
from oracles import assert_close, assert_same_report
from plants import random_plant
from scipy.optimize import linprog

import control_bilinear as cb
from control_bilinear.reduction.for_inputs.scenario import read_scenario

CORE = random_plant(8, 3, 2, seed=1, mass=True, coupling=0.3, decay=1)
RIG = cb.map_inputs(CORE, ["sqrt(flow - 0.1)", "flow * inlet", "inlet**2"], ["flow", "inlet"])
LIMITS, WINDOW = cb.InputRange([0.1, -1], [0.7, 1]), cb.TimeWindow(0, 6)
T = np.linspace(0, 6, 121)
U = np.array([0.4 + 0.3 * np.sin(2 * T), np.sin(T**2 / 3)])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["optimal", "truncate"])
def test_the_model_has_the_formulas_and_an_honest_report(brief, tmp_path, method):
    rom = cb.bilinear_reduce(RIG, 5, method, WINDOW, inputs=LIMITS)
    report, seen = rom.reduction, cb.compare(RIG, rom, T, U)
    assert (rom.formulas, rom.input_labels) == (RIG.formulas, ["flow", "inlet"])
    assert (rom.name, rom.bilinear.reduction) == (RIG.name + "$reduced", None)
    assert seen.output_errors.max() < min(2 * report.simulated_error, 0.2)
    assert (seen.peak_errors < report.peak_errors).all()
    assert report.stable_switching is True
    grid = [(f, i) for f in np.linspace(0.1, 0.7, 13) for i in np.linspace(-1, 1, 13)]
    misses = [abs(rom.operating_point(u).outputs - RIG.operating_point(u).outputs) for u in grid]
    assert_close(np.max(misses, 0), report.steady_errors, 0.05)
    worst = cb.worst_case(RIG, rom, 0)
    assert worst.peak_errors[0] == pytest.approx(report.peak_errors[0], rel=0.02)
    assert worst.plant_response.inputs[0].min() >= 0.1
    cb.save(rom, tmp_path / "rom.npz")
    for other in (cb.load(tmp_path / "rom.npz"), pickle.loads(pickle.dumps(rom))):
        assert_same_report(other.reduction, report)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keywords",
    [
        {"inputs": U, "timepts": T},
        {"inputs": cb.InputRange([0.1, -1], [0.7, 1], bandwidth=[0, 3]), "interval": WINDOW},
        {"inputs": cb.InputRange([0.4, -1], [0.4, 1]), "initial_states": np.ones(8)},
    ],
)
def test_recordings_parameters_and_starts(brief, keywords):
    rom = cb.bilinear_reduce(RIG, method="truncate", error_tol=0.03, peak_tol=0.2, **keywords)
    u = U if "timepts" in keywords else [0.4, np.sin(2 * T)]
    seen = cb.compare(RIG, rom, T, u, keywords.get("initial_states", 0))
    assert seen.output_errors.max() < 0.05
    assert max(seen.peak_errors.max(), rom.reduction.peak_errors.max()) <= 0.2


def test_only_values_that_occur_together_count(brief):
    """The plant is unstable at two corners of the box around its tied inputs."""
    core = cb.BilinearSS(-np.diag([1, 3]), [2 * np.eye(2), -2.5 * np.eye(2)], np.eye(2), [1, 1])
    rom = cb.bilinear_reduce(cb.map_inputs(core, ["u", "u"], ["u"]), 2, inputs=cb.InputRange(-1, 1))
    assert rom.reduction.stable_switching is True
    assert rom.reduction.simulated_error < 1e-4


@pytest.mark.slow
def test_a_peak_inside_the_range_leaves_no_certificate(brief):
    """The plant is stable at both ends of the range, and not where the formula is 1."""

    def verdict(text):
        rig = cb.map_inputs(cb.BilinearSS(-1, [1.1, None], [[0, 1]], 1), [text, "u"], ["u"])
        rom = cb.bilinear_reduce(rig, 1, "truncate", WINDOW, inputs=cb.InputRange(-1, 1))
        return rom.reduction.stable_switching

    with pytest.warns(cb.BilinearWarning, match="grows"):
        assert verdict("1 - u**2") is False
    with pytest.warns(cb.BilinearWarning, match="grows.*at u = 0.3217"):
        assert verdict("exp(-1e6 * (u - 0.3217)**2)") is False
    assert verdict("0.85 * (1 - u**2)") is True


def test_the_enclosure_holds_every_value():
    texts = ["sin(3 * a)", "a * b", "2 * c - 1", "c"]
    rig = cb.map_inputs(random_plant(2, 4, 1), texts, ["a", "b", "c"])
    region = read_scenario(rig, cb.InputRange(-1, [2, 1, 3]), None, WINDOW, None).region
    parts = region.enclosure(-np.ones(3), np.ones(3))
    owners = np.repeat(np.eye(len(parts)), [len(part) for part in parts], axis=1)
    equations = np.vstack([np.vstack(parts).T, owners])

    def is_inside(v):
        weights = linprog(0 * owners[0], A_eq=equations, b_eq=np.append(v, np.ones(len(parts))))
        return weights.success

    assert all(map(is_inside, region.inputs(np.random.default_rng(0).uniform(-1, 1, (40, 3)))))
    assert not is_inside([0, 0, 0.5, -0.5])


def test_the_worst_case_against_a_system_without_the_formulas():
    heater = cb.map_inputs(cb.BilinearSS(-1, 0, 1, 1), ["volts**2"], ["volts"])
    keywords = {"inputs": cb.InputRange(0, 1), "interval": cb.TimeWindow(0, 20)}
    worst = cb.worst_case(heater, cb.BilinearSS(-1, 0, 1, 1), **keywords)
    assert worst.peak_errors == pytest.approx([0.25], rel=1e-3)


def test_refusals():
    with pytest.raises(TypeError, match="needs inputs.*bilinear"):
        cb.bilinear_reduce(RIG, 2)
    with pytest.raises(ValueError, match=r"sqrt\(flow - 0.1\).*flow = 0"):
        cb.bilinear_reduce(RIG, 2, inputs=cb.InputRange(0, 1))
    with pytest.raises(ValueError, match="same formulas"):
        cb.bilinear_reduce(RIG, inputs=LIMITS, initial_guess=random_plant(2, 2, 2))


@pytest.mark.slow
def test_the_converter_with_tied_duties():
    rig, t = tied_buck(), np.linspace(0, 0.01, 1001)
    rom = cb.bilinear_reduce(
        rig, 8, interval=cb.TimeWindow(0, 0.01), inputs=cb.InputRange(0.2, 0.8)
    )
    assert cb.compare(rig, rom, t, 0.5).output_errors < 0.003


@pytest.mark.slow
def test_a_short_pipe(brief):
    rig, t = pipe_with_volts(40), np.linspace(0, 300, 151)
    rom = cb.bilinear_reduce(
        rig, interval=PIPE_WINDOW, inputs=PIPE_VOLTS_LIMITS, initial_states=AMBIENT, peak_tol=2
    )
    u = [0.11 + 0.09 * np.sin(t / 20), 293 + 10 * np.sign(np.sin(t / 11)), 230 * (t < 150)]
    assert (cb.compare(rig, rom, t, u, AMBIENT).peak_errors < rom.reduction.peak_errors).all()
