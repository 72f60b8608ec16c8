"""Growth under switching is removed where it lies, also if no descent is affordable."""

import numpy as np
import scipy.linalg as la
from switching_search import fastest_growth

from control_bilinear.fitting import switching
from control_bilinear.fitting.data import DataSet, Runs
from control_bilinear.fitting.fit import FitResult, Problem
from control_bilinear.stability.poles import PoleLimits
from control_bilinear.stepping.model import Model
from control_bilinear.stepping.region import Region
from control_bilinear.stepping.runs import HeldRuns


def test_a_slow_mode_is_spared_if_a_faint_one_grows(monkeypatch):
    monkeypatch.setattr(switching, "_MOST_ENTRIES", 0)
    monkeypatch.setattr(switching, "_DESCENTS", 0)
    F = [la.block_diag(-0.05, [[-0.1, 2], [-2, -0.1]]), la.block_diag(0, [[0, 0.2], [0.2, 0]])]
    G, C = np.array([[1.0, 0], [1, 0], [0, 0]]), np.array([[1, 0.003, 0]])
    model = Model(np.array(F), G, C, np.zeros((1, 2)), np.zeros((1, 3)))
    v = np.random.default_rng(0).choice([-1, 0, 1], (20, 8)).repeat(5, 0)
    held = HeldRuns(np.dstack([v, np.ones(v.shape)]), np.zeros(8, int), 0.2, 1)
    y = held.respond(model)[0] @ C.T
    runs = Runs(held, y, np.ones(y.shape), np.eye(1) / la.norm(y - y.mean()), held.w)
    limits, region = PoleLimits(1, 20), Region(np.array([np.inf]), 1)
    problem, fit = Problem(DataSet(runs, runs, 20), limits), FitResult(model, 0, True, "", 0)
    result, verdict = switching.without_growth(
        problem, fit, region, limits.strictest, lambda _: False
    )
    rates = [
        fastest_growth(np.array([A - N, A + N]), sweeps=3) for A, N in (model.F, result.model.F)
    ]
    assert rates[0] > 0.01 > 0 > rates[1]
    assert verdict.stable is not False
    assert result.error < 0.002 < 0.1 < runs.error(model.damped(rates[0]))
