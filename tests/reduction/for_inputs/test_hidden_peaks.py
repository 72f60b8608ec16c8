"""Peaks that hide: in a formula, a resonance, a slow corner, a nonlinearity or after the window."""

import zipfile

import control as ct
import hidden_peaks
import numpy as np
import pytest
import scipy.linalg as la
from mapped_plants import PIPE_VOLTS_LIMITS, pipe_with_volts

import control_bilinear as cb

UNIT = cb.InputRange(0, 1)


def rod(n, c):
    """The conduction of a rod with insulated ends, and n times the unit vectors of its nodes."""
    drops = np.diff(np.eye(n), axis=0)
    return -c * n**2 * drops.T @ drops, n * np.eye(n)


def under_constant(plant, rom, u, stop):
    return cb.compare(plant, rom, np.linspace(0, stop, 401), u).peak_errors


@pytest.mark.slow
@pytest.mark.parametrize("bandwidth", [None, [None, 0]])
def test_a_dip_in_a_table(brief, bandwidth):
    A, nodes = rod(10, 0.1)
    core = cb.BilinearSS(A, [None, -np.diag(nodes[-1])], np.outer(nodes[0], [1, 0]), nodes[-1] / 10)
    table = "interp(w, [0, 0.62, 0.64, 0.66, 1], [1, 1.6, 0.05, 1.64, 2])"
    plant, limits = (
        cb.map_inputs(core, ["q", table], ["q", "w"]),
        cb.InputRange(0, 1, bandwidth=bandwidth),
    )
    rom = cb.bilinear_reduce(plant, inputs=limits, interval=cb.TimeWindow(0, 100), peak_tol=0.05)
    assert under_constant(plant, rom, [1, 0.64], 100) <= 1.01 * rom.reduction.peak_errors <= 0.0505


@pytest.mark.parametrize("tip", [0.2501, 0.6249, 0.8748])
def test_a_dip_just_beside_a_round_value(tip):
    A, nodes = rod(10, 0.1)
    core = cb.BilinearSS(A, [None, -np.diag(nodes[-1])], np.outer(nodes[0], [1, 0]), nodes[0] / 10)
    table = f"interp(w, [0, {tip - 0.02}, {tip}, {tip + 0.02}, 1], [0.7, 0.8, 0.05, 1.6, 1.4])"
    plant = cb.map_inputs(core, ["q", table], ["q", "w"])
    rom = cb.bilinear_reduce(plant, 2, "truncate", inputs=cb.InputRange(0, 1, bandwidth=[None, 0]))
    steady = [each.operating_point([1, tip]).outputs for each in (plant, rom)]
    assert abs(steady[0] - steady[1]) <= 1.001 * rom.reduction.steady_errors


@pytest.mark.parametrize("bandwidth", [None, 0.1])
def test_a_narrow_peak_in_a_formula(brief, bandwidth):
    A, nodes = rod(10, 0.1)
    N, B = [None, -np.diag(nodes[-1])], np.outer(nodes[0], [1, 0])
    core = cb.BilinearSS(A - 0.1 * np.eye(10), N, B, nodes[0] / 10)
    heat = "0.002 / ((1 - (w / 0.64)**2)**2 + (0.02 * w / 0.64)**2)"
    plant, limits = (
        cb.map_inputs(core, [heat, "0.1 * w"], ["w"]),
        cb.InputRange(0, 1, bandwidth=bandwidth),
    )
    rom = cb.bilinear_reduce(plant, 2, inputs=limits, interval=cb.TimeWindow(0, 20))
    assert under_constant(plant, rom, 0.64, 20) <= 1.01 * rom.reduction.peak_errors


def beam(damping, modes=8):
    k = np.arange(1, modes + 1)
    A = la.block_diag(*([[0, omega], [-omega, -2 * damping * omega]] for omega in 10.0 * k**2))
    B = np.kron(10 * np.sin(0.3 * np.pi * k) / k**2, [0, 1])
    return cb.BilinearSS(A, None, B, np.kron(np.sin(0.4 * np.pi * k), [1, 0]))


def absolute_integral(plant, rom, stop, column=0, samples=2_000_001):
    """Of the difference between the two impulse responses, from their modes."""
    t, difference = np.linspace(0, stop, samples), 0
    for sign, sys in ((1, plant), (-1, rom)):
        poles, V = la.eig(sys.A)
        residues = (sys.C @ V)[0] * la.solve(V, sys.B[:, column])
        residues[poles.imag > 0] *= 2  # which stands for the conjugate pole too
        for pole, residue in zip(poles[poles.imag >= 0], residues[poles.imag >= 0], strict=True):
            difference = difference + sign * (residue * np.exp(pole * t)).real
    return np.trapezoid(abs(difference), t)


@pytest.mark.slow
def test_the_peak_of_a_linear_plant_is_an_integral(brief):
    plant, limits = beam(0.001), cb.InputRange(-1, 1)
    rom = cb.bilinear_reduce(plant, inputs=limits, interval=cb.TimeWindow(0, 100), peak_tol=10)
    assert rom.reduction.peak_errors == pytest.approx(absolute_integral(plant, rom, 100), rel=0.01)
    assert rom.reduction.peak_errors <= 10


def test_the_integral_with_a_start_a_parameter_and_a_feedthrough():
    """The error is 3 exp(-t) + ∫ exp(τ - t) (u - 2 p) dτ - u / 2, at its largest when t is 1."""
    plant = cb.BilinearSS(-1, None, [[1, -2]], 1, [[-0.5, 0]])
    still = cb.BilinearSS(-1, None, [[0, 0]], 1)
    limits = cb.InputRange([-1, 0], [1, 1], bandwidth=[None, 0])
    moved = cb.BilinearSS(-1, None, plant.B, 1, plant.D, drift=[-3], offset=[3])
    worst = cb.worst_case(moved, still, inputs=limits, interval=cb.TimeWindow(1, 4))
    late = 1 - np.exp(-4)
    assert worst.peak_errors == pytest.approx(
        max(3 * late - 3 / np.e**4, 1 + 2 / np.e) + 0.5, 0.005
    )


@pytest.mark.slow
def test_a_resonance_beside_a_bilinear_damper():
    """With the damper off, the force meets each mode at its own small damping."""
    free = beam(0.001, 4)
    N, B = -0.1 * np.diag([0.0, 1] * 4), np.column_stack([0 * free.B, free.B])
    plant = cb.BilinearSS(free.A, [N, None], B, free.C)
    limits, window = cb.InputRange([0, -1], 1), cb.TimeWindow(0, 100)
    rom = cb.bilinear_reduce(plant, 2, "truncate", window, inputs=limits)
    assert rom.reduction.peak_errors > 0.99 * absolute_integral(plant, rom, 100, 1)


@pytest.mark.slow
def test_a_search_that_runs_out_of_steps_says_so():
    free = beam(0.0002, 3)
    plant = cb.BilinearSS(free.A, -0.001 * np.diag([0.0, 1] * 3), free.B, free.C)
    limits, window = cb.InputRange(-1, 1), cb.TimeWindow(0, 400)
    with pytest.warns(cb.ConvergenceWarning, match="resonance.*estimate from a linearization"):
        rom = cb.bilinear_reduce(plant, 2, "truncate", window, inputs=limits)
    assert rom.reduction.peak_errors == pytest.approx(absolute_integral(plant, rom, 400), rel=0.05)


def cooled_at_both_ends(rest):
    A, nodes = rod(12, 1)
    first, last = np.diag(nodes[0]), np.diag(nodes[-1])
    B = np.outer(nodes[5], [0, 0, 1])
    return cb.BilinearSS(A - rest * last, [-first, last, None], B, nodes[-1] / 12)


@pytest.mark.slow
def test_a_slow_corner(brief):
    plant = cooled_at_both_ends(1.002)
    rom = cb.bilinear_reduce(plant, inputs=UNIT, peak_tol=0.1)
    report = rom.reduction
    assert under_constant(plant, rom, [0, 1, 1], 30_000) <= 1.01 * report.peak_errors
    assert report.steady_errors <= report.peak_errors <= 0.1


def test_a_mode_too_slow_for_any_run_counts_by_its_steady_error():
    gain, rate = 5e-4, 1e-7
    plant = cb.BilinearSS(np.diag([-1, -rate]), None, [1, rate * gain], [1, 1])
    report = cb.bilinear_reduce(plant, 1, "truncate", inputs=cb.InputRange(-1, 1)).reduction
    assert report.horizon * rate < 1e-5
    assert report.peak_errors == pytest.approx(gain, rel=0.01)


def test_a_corner_that_never_settles_needs_a_window():
    with pytest.raises(cb.UnstableSystemError, match=r"settles at u = \[0\. 1\. 1\.\].*TimeWindow"):
        cb.bilinear_reduce(cooled_at_both_ends(1), 3, inputs=UNIT)


def test_a_bare_integrator_needs_a_window():
    with pytest.raises(cb.UnstableSystemError, match="never settles"):
        cb.bilinear_reduce(cb.BilinearSS(0, None, 1, 1), 1, inputs=UNIT)


def test_an_integrator_has_no_steady_error(brief):
    plant = cb.BilinearSS([[-1, 0], [1, 0]], np.diag([-0.5, 0]), [1, 0], [0, 1])
    rom = cb.bilinear_reduce(plant, 2, interval=cb.TimeWindow(0, 5), inputs=cb.InputRange(-1, 1))
    assert rom.reduction.steady_errors is None


def lags(first_rate):
    def update(t, x, u, params):
        return [first_rate(x[0], u[0]), x[0] - x[1]]

    return ct.nlsys(update, lambda t, x, u, params: x[1:], states=2, inputs=1, outputs=1)


@pytest.mark.slow
def test_a_dead_zone():
    plant = lags(lambda x, u: -x + u * (abs(u) >= 0.03))
    rom = cb.bilinear_reduce(plant, 2, interval=cb.TimeWindow(0, 10), inputs=cb.InputRange(-1, 1))
    true, report = under_constant(plant, rom, 0.0299, 10), rom.reduction
    assert true < 1.1 * min(report.peak_errors, report.steady_errors)


@pytest.mark.slow
def test_a_limit_on_a_rate():
    plant, t = lags(lambda x, u: np.clip(20 * (u - x), -8, 12)), np.linspace(0, 10, 20_001)
    rom = cb.bilinear_reduce(plant, 3, interval=cb.TimeWindow(0, 10), inputs=UNIT)
    pulses = 1.0 * (np.arange(len(t)) % 100 < 30)
    assert cb.compare(plant, rom, t, pulses).peak_errors < 1.3 * rom.reduction.peak_errors


@pytest.fixture(scope="module")
def slow_and_fast():
    """Two models of a plant whose slow mode hardly shows in a second."""
    rates = np.array([0.001, 1, 10])
    plant = cb.BilinearSS(-np.diag(rates), -0.5 * np.diag(rates), rates, [1, 1, 1])
    return [
        cb.bilinear_reduce(plant, 2, "truncate", each, inputs=UNIT)
        for each in (cb.TimeWindow(0, 1), None)
    ]


def test_exports_of_a_window_say_so(slow_and_fast, tmp_path):
    rom = slow_and_fast[0]
    figures = [
        f"{errors[0]:.3g}" for errors in (rom.reduction.peak_errors, rom.reduction.steady_errors)
    ]
    for export, name in ((cb.export_c, ("rom.c", 0.1)), (cb.export_fmu, ("rom.fmu",))):
        with pytest.warns(cb.BilinearWarning, match=r"runs of 1 s, in which y\[0\] errs by"):
            export(rom, tmp_path / name[0], *name[1:])
    description = zipfile.ZipFile(tmp_path / "rom.fmu").read("modelDescription.xml").decode()
    for text in ((tmp_path / "rom.h").read_text(), description):
        assert all(part in text for part in ["runs of 1 s", *figures])


def test_casadi_warns_of_a_window_too(slow_and_fast):
    pytest.importorskip("casadi")
    with pytest.warns(cb.BilinearWarning, match="In a steady state it errs by"):
        cb.to_casadi(slow_and_fast[0])


def test_a_model_for_all_time_exports_in_silence(slow_and_fast, tmp_path):
    cb.export_c(slow_and_fast[1], tmp_path / "rom.c", 0.1)
    assert "peak error, for all time" in (tmp_path / "rom.h").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100, 108))
def test_seeded_plants_have_no_higher_peak(brief, seed):
    assert hidden_peaks.trial(seed)[1] < 1.3


@pytest.mark.slow
def test_a_pipe_whose_flow_switches_only_a_few_times():
    """Under constant or fast-switching flows, the peaks of this model are a quarter lower."""
    plant, window = pipe_with_volts(), cb.TimeWindow(0, 300)
    options = {"inputs": PIPE_VOLTS_LIMITS, "initial_states": 293}
    rom = cb.bilinear_reduce(plant, 15, "truncate", window, **options)
    assert (rom.reduction.peak_errors > [0.44, 0.36]).all()
