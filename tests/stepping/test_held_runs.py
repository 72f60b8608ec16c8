"""Held runs, against matrix exponentials."""

import numpy as np
import pytest
import scipy.linalg as la
from oracles import assert_close

from control_bilinear.stepping import runs, table
from control_bilinear.stepping.model import Model


@pytest.mark.parametrize(("table_bytes", "large_map"), [(1e8, 2000), (1e3, 1)])
def test_held_runs_are_nearly_exact(table_bytes, large_map, monkeypatch):
    monkeypatch.setattr(runs, "_TABLE_BYTES", table_bytes)
    monkeypatch.setattr(runs, "_LARGE_MAP", large_map)
    monkeypatch.setattr(table, "_CHUNK", 200)
    rng = np.random.default_rng(0)
    F = rng.standard_normal((3, 4, 4))
    F[0] -= np.diag([2, 5, 30, 1e6])
    model = Model(F, rng.standard_normal((4, 4)), np.eye(4), np.zeros((4, 4)), np.eye(2, 4))
    w = np.insert(rng.integers(-2, 3, (20, 3, 3)) / 2, 3, 1, axis=2)
    lengths, drive = rng.choice([0, 0.01, 0.05], (20, 3)), rng.standard_normal((20, 3, 4))
    states, adjoints = runs.HeldRuns(w, np.array([1, 0, 1]), lengths, 2).respond(model, drive)
    for run, start in enumerate([1, 0, 1]):
        x, exact, flows = model.starts[start], [], []
        for row, h in zip(w[:, run], lengths[:, run], strict=True):
            rate = np.column_stack([F[0] + row[0] * F[1] + row[1] * F[2], model.G @ row])
            flows.append(la.expm(h * np.vstack([rate, np.zeros(5)]))[:4])
            exact.append(x := flows[-1] @ [*x, 1])
        assert_close(states[:, run], exact, 2e-4)
        adjoint = drive[-1, run]
        for flow, push in zip(flows[:0:-1], drive[-2::-1, run], strict=True):
            adjoint = adjoint @ flow[:, :4] + push
        assert_close(adjoints[0, run], adjoint, 1e-3)
