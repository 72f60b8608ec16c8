"""What the report of a reduction for given inputs says, against what the model does."""

from dataclasses import replace

import numpy as np
import pytest
from cases import Case, simulated_error
from oracles import assert_same_report

import control_bilinear as cb
from control_bilinear.reduction.for_inputs import basis, final_test, methods
from control_bilinear.reduction.for_inputs.scenario import Purpose, Scenario

PLATE = Case(cb.models.heat(5), cb.InputRange(-30, 0), 0.4, 3)
#: Stable lags whose step response starts as t², which one state follows best by growing.
RISING = Case(
    cb.BilinearSS([[-0.1, 0], [1, -0.1]], None, [1, 0], [0, 1]), cb.InputRange(1, 1), 2, 1
)


def test_stability_is_kept_at_the_margin_or_lifted(brief):
    held, free = (RISING.reduce(keep_stable=keep) for keep in (True, False))
    assert held.A < 0 < free.A
    for rom, flag in ((held, True), (free, False)):
        report = rom.reduction
        assert report.stable is report.stable_in_range is report.at_margin is flag
    assert free.reduction.simulated_error < held.reduction.simulated_error / 2
    assert PLATE.reduce().reduction.at_margin is False


def test_stable_refers_to_the_middle_of_the_range(brief):
    plant = cb.BilinearSS(np.diag([1.0, -5]), -np.eye(2), [1, 1], [1, 1])
    assert Case(plant, cb.InputRange(2, 4), 1, 2).reduce().reduction.stable is True
    with pytest.warns(cb.BilinearWarning, match="grows"):
        assert Case(plant, cb.InputRange(-1, 1), 1, 2).reduce().reduction.stable is False


def test_the_figure_for_a_late_window(brief):
    """One run, whose error in the window is far below that before it."""
    plant = cb.BilinearSS(-np.diag([0.2, 1, 8]), None, None, [1, 1, 20])
    keywords = {"inputs": cb.InputRange(0, 0), "initial_states": np.ones(3)}
    rom = cb.bilinear_reduce(plant, 1, interval=cb.TimeWindow(2, 10), **keywords)
    t = np.linspace(2, 10, 2001)
    exact = plant.C @ np.exp(np.outer(plant.A.diagonal(), t))
    y = cb.forced_response(rom, np.append(0, t), 0, rom.reduction.project(np.ones(3))).y
    assert rom.reduction.simulated_error == pytest.approx(simulated_error(exact, y[:, 1:]), rel=0.1)


@pytest.fixture
def tests(monkeypatch):
    """Records the purpose of each draw, and multiplies a test's figure by the next factor."""
    purposes, factors, draw, figures = [], [], Scenario.draw, final_test.FinalTest.figures

    def recorded(self, purpose, *args):
        purposes.append(purpose)
        return draw(self, purpose, *args)

    def inflated(*args):
        true = figures(*args)
        return true._replace(error=true.error * (factors.pop(0) if factors else 1))

    monkeypatch.setattr(Scenario, "draw", recorded)
    monkeypatch.setattr(final_test.FinalTest, "figures", inflated)
    return purposes, factors


def test_the_final_test_has_runs_of_its_own(brief, tests):
    PLATE.reduce()
    assert set(tests[0][:-1]) == {Purpose.TRAINING, Purpose.VALIDATION}
    assert tests[0][-1] == Purpose.TEST


def test_a_failed_test_leads_to_a_higher_order_and_new_runs(brief, tests):
    first = PLATE.reduce(method="truncate", error_tol=0.02)
    tests[1].append(50)
    second = PLATE.reduce(method="truncate", error_tol=0.02)
    assert tests[0][-2:] == [Purpose.TEST, Purpose.TEST + 1]
    assert second.nstates > first.nstates
    assert second.reduction.simulated_error < first.reduction.simulated_error < 0.02


def test_tests_that_keep_failing_end_in_a_refusal(brief, tests):
    tests[1].extend([1e6] * 9)
    with pytest.raises(cb.ConvergenceError, match="cannot be reached.*at order.*method='optimal'"):
        PLATE.reduce(method="truncate", error_tol=0.02)
    assert len(tests[1]) > 0


def test_a_tolerance_is_not_met_by_an_unstable_model(monkeypatch):
    judged = methods.Method._judged
    monkeypatch.setattr(
        methods.Method, "_judged", lambda *args: judged(*args)._replace(unstable_at=np.ones(1))
    )
    with pytest.raises(cb.ConvergenceError, match="no model was found that is stable"):
        RISING._replace(inputs=cb.InputRange(0, 1)).reduce(method="truncate", error_tol=0.5)


@pytest.mark.slow
def test_a_compression_that_does_not_settle(brief, monkeypatch):
    settled, case, error = basis._settled, PLATE._replace(plant=cb.models.heat(23)), 0.02
    monkeypatch.setattr(
        basis, "_settled", lambda *args: replace(settled(*args), settled=False, error=error)
    )
    with pytest.warns(cb.ConvergenceWarning, match="did not settle.*2.0e-02"):
        report = case.reduce(method="truncate").reduction
    assert report.converged is False
    assert report.simulated_error > 0.02
    taken_whole = case._replace(plant=cb.models.heat(15)).reduce(method="truncate")
    assert taken_whole.reduction.converged is None
    error = 0.5
    with pytest.raises(cb.ConvergenceError, match="did not compress"):
        case.reduce()


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
def test_a_report_without_bases(tmp_path, suffix):
    rom = PLATE.reduce(method="truncate")
    rom.reduction = replace(rom.reduction, V=None, W=None)
    assert "simulated error" in str(rom.reduction)
    cb.save(rom, tmp_path / f"rom{suffix}")
    assert_same_report(cb.load(tmp_path / f"rom{suffix}").reduction, rom.reduction)
    assert cb.compare(PLATE.plant, rom, [0, 0.2, 0.4], -9).output_errors < 0.05
    for call in (rom.reduction.project, rom.reduction.reconstruct):
        with pytest.raises(ValueError, match="inputs and outputs alone"):
            call(np.ones(3))
