"""`peak_tol`: the smallest order whose worst error found is within a tolerance in real units."""

from types import SimpleNamespace

import numpy as np
import pytest
from cases import Case
from oracles import changed

import control_bilinear as cb
from control_bilinear.reduction import reduce
from control_bilinear.reduction.for_inputs import peaks
from control_bilinear.reduction.for_inputs.order_search import OrderSearch

HEAT = cb.models.heat(5)
PLANT = changed(HEAT, C=[HEAT.C[0], 1000 * np.eye(25)[12]], D=None)
PLANT.update_names(outputs=["mean", "centre"])
PLATE = Case(PLANT, cb.InputRange(-30, 0), 0.4)


def everyday_peaks(case, rom):
    t, u = case.test_signals(runs=12, samples=301)
    return abs(case.outputs(case.plant, t, u) - case.outputs(rom, t, u)).max((1, 2))


@pytest.mark.parametrize("method", ["optimal", "truncate"])
def test_it_is_met_with_a_low_order(brief, method):
    tol = np.array([0.004, 2])
    rom = PLATE.reduce(method=method, peak_tol=tol)
    assert (everyday_peaks(PLATE, rom) <= rom.reduction.peak_errors).all()
    assert (rom.reduction.peak_errors <= tol).all()
    assert (PLATE.reduce(rom.nstates - 2, method).reduction.peak_errors > tol).any()


@pytest.mark.slow
def test_a_peak_just_above_the_tolerance_is_not_accepted(brief, monkeypatch):
    """The stand-in understates every peak here, so that only the check can tell."""
    peak = PLATE.reduce(4, "truncate").reduction.peak_errors
    estimate = peaks.PeakSearch.estimate
    monkeypatch.setattr(peaks.PeakSearch, "estimate", lambda *args: estimate(*args) / 1.4)
    for tol in peak / [[1.1], [1.3], [1.7], [2.2]]:
        assert (PLATE.reduce(method="truncate", peak_tol=tol).reduction.peak_errors <= tol).all()


def test_a_dict_may_leave_outputs_out_and_both_tolerances_are_met(brief):
    loose = PLATE.reduce(method="truncate", peak_tol={"centre": 20})
    assert loose.reduction.peak_errors[1] <= 20
    assert loose.reduction.simulated_error > 0.002
    both = PLATE.reduce(method="truncate", peak_tol={"centre": 20}, error_tol=0.002)
    assert both.reduction.simulated_error <= 0.002
    assert both.reduction.peak_errors[1] <= 20


@pytest.mark.slow
def test_modes_faster_than_a_step_of_the_fit(brief):
    rates = np.logspace(0, 5, 8)
    lags = cb.BilinearSS(-np.diag(rates), None, rates, np.ones(8) / 8)
    rom = cb.bilinear_reduce(lags, inputs=cb.InputRange(0, 1), peak_tol=0.02)
    t = np.append(0, np.geomspace(1e-7, 5, 200))
    step = (1 - np.exp(-np.outer(t, rates))).mean(1)
    assert abs(cb.forced_response(rom, t, 1).y[0] - step).max() < 0.02
    assert rom.nstates < 8


def test_recordings():
    t = np.linspace(0, 0.4, 101)
    u = -15 + 15 * np.sin(200 * t**2)
    rom = cb.bilinear_reduce(PLANT, method="truncate", inputs=u, timepts=t, peak_tol=0.5)
    assert (cb.compare(PLANT, rom, t, u).peak_errors <= 1.01 * rom.reduction.peak_errors).all()
    assert rom.reduction.peak_errors.max() <= 0.5


def test_out_of_reach():
    """Even the full order has a rounding error."""
    lags = cb.BilinearSS([[-1, 0.3], [0.5, -7]], -np.eye(2), [1, 2], [[1, 1], [1000, 300]])
    lags.update_names(outputs=["mean", "centre"])
    message = r"peak_tol=1e-20 for centre cannot .* found is \d.*at order \d.* a bandwidth"
    with pytest.raises(cb.ConvergenceError, match=message):
        Case(lags, cb.InputRange(0, 1), 1).reduce(method="truncate", peak_tol=1e-20)


def test_the_search_ends_at_order_100():
    """The error is 1 / order, so that the tolerance would need an order above 1000."""

    def draft(order, goal):
        return SimpleNamespace(unstable_at=None, result=SimpleNamespace(error=1 / order))

    request = SimpleNamespace(error_tol=1e-3, peak_tol=None, keep_stable=True)
    guide = 1 / np.arange(1, 2000)
    assert OrderSearch(SimpleNamespace(draft=draft), None, guide, 1, 0, request).propose() == 100


@pytest.mark.parametrize(
    ("keywords", "kind", "message"),
    [
        ({"peak_tol": {"center": 1}}, ValueError, r"output 'center'.*\['mean', 'centre'\]"),
        ({"peak_tol": [1, 2, 3]}, ValueError, "3 entries.*2 outputs"),
        ({"peak_tol": [1, 0]}, ValueError, "must be positive"),
        ({"peak_tol": -1}, ValueError, "must be positive"),
        ({"peak_tol": {}}, ValueError, "finite for some output"),
        ({"peak_tol": np.nan}, ValueError, "peak_tol is NaN"),
        ({"peak_tol": "1"}, TypeError, "peak_tol must be a real number"),
        ({"peak_tol": 1, "orders": 3}, ValueError, "either orders or peak_tol"),
        ({"peak_tol": 1, "inputs": None}, ValueError, "needs inputs"),
    ],
)
def test_refusals_come_before_any_work(monkeypatch, keywords, kind, message):
    monkeypatch.setattr(reduce, "read_scenario", None)
    with pytest.raises(kind, match=message):
        cb.bilinear_reduce(PLANT, **{"inputs": PLATE.inputs} | keywords)


@pytest.mark.slow
def test_a_tight_tolerance_on_a_projected_plant(brief):
    case = Case(cb.models.heat(16), cb.InputRange(-30, 0), 0.4)
    rom = case.reduce(method="truncate", peak_tol=1e-5)
    assert everyday_peaks(case, rom) <= rom.reduction.peak_errors <= 1e-5
