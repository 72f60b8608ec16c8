"""Held runs, against matrix exponentials and closed forms."""

import numpy as np
import pytest
import scipy.linalg as la
from oracles import assert_close

from control_bilinear.stepping.model import Model
from control_bilinear.stepping.runs import HeldRuns


def test_held_runs_are_nearly_exact():
    rng = np.random.default_rng(0)
    F = rng.standard_normal((3, 4, 4))
    F[0] -= np.diag([2, 5, 30, 1e6])
    model = Model(F, rng.standard_normal((4, 4)), np.eye(4), np.zeros((4, 4)), np.eye(2, 4))
    w = np.insert(rng.integers(-2, 3, (20, 3, 3)) / 2, 3, 1, axis=2)
    lengths, drive = rng.choice([0, 0.01, 0.05], (20, 3)), rng.standard_normal((20, 3, 4))
    states, adjoints = HeldRuns(w, np.array([1, 0, 1]), lengths, 2).respond(model, drive)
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


@pytest.mark.parametrize(
    ("order", "steps", "runs", "values", "tables"),
    [(46, 20, 3, 5, 1), (46, 20, 30, 2, 1), (46, 2000, 5, 10**9, 2)],
    ids=["large maps", "large maps that runs share", "more maps than one table holds"],
)
def test_large_models_follow_their_modes(order, steps, runs, values, tables, monkeypatch):
    """F_0 and F_1 have the same eigenvectors V, so each mode has a scalar closed form."""
    rng = np.random.default_rng(0)
    V = np.eye(order) + 0.3 * rng.standard_normal((order, order)) / np.sqrt(order)
    poles, shifts = -np.append(rng.uniform(2, 10, order - 1), 1e6), rng.uniform(-1, 1, order)
    G, starts = rng.standard_normal((order, 2)), rng.standard_normal((2, order))
    F = V * np.array([poles, shifts])[:, None] @ la.inv(V)
    model = Model(F, V @ G, np.eye(order), np.zeros((order, 2)), starts @ V.T)
    v = rng.integers(0, values, (steps, runs, 1)) / values
    w, which = np.insert(v, 1, 1, axis=2), np.arange(runs) % 2
    lengths, drive = (
        rng.choice([0, 0.01, 0.05], (steps, runs)),
        rng.normal(size=(steps, runs, order)),
    )
    made, table = [], HeldRuns.table
    monkeypatch.setattr(HeldRuns, "table", lambda *args: made.append(1) or table(*args))
    states, adjoints = HeldRuns(w, which, lengths, 1).respond(model, drive)
    assert len(made) == tables
    rates = poles + v * shifts
    changes = np.expm1(lengths[:, :, None] * rates)
    z, dual = [starts[which]], [drive[-1] @ V]
    for change, rest in zip(changes, -(w @ G.T) / rates, strict=True):
        z.append(z[-1] + change * (z[-1] - rest))
    for change, push in zip(changes[:0:-1], drive[-2::-1] @ V, strict=True):
        dual.append(dual[-1] * (1 + change) + push)
    assert_close(states, z[1:] @ V.T, 2e-4)
    assert_close(adjoints, dual[::-1] @ la.inv(V), 2e-4)
