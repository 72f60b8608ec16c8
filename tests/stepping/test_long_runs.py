"""The banded solve and the interpolated maps, against the loop over exact steps."""

import numpy as np
import pytest
from oracles import assert_close

from control_bilinear.stepping.long_runs import LongRuns
from control_bilinear.stepping.model import Model
from control_bilinear.stepping.runs import HeldRuns
from control_bilinear.stepping.table import StepTable


@pytest.mark.parametrize("inputs", ["free", "together", "two levels"])
def test_states_adjoints_and_gradients(inputs):
    rng = np.random.default_rng(0)
    F, G, C, H, starts = map(rng.standard_normal, [(3, 4, 4), (4, 3), (2, 4), (2, 3), (2, 4)])
    model, v = Model(F / 2, G, C, H, starts).damped(2), rng.uniform(-1, 1, (300, 2, 2))
    v = {"free": v, "together": v[:, :, [0, 0]], "two levels": np.sign(v)}[inputs]
    w, lengths = np.insert(v, 2, 1, axis=2), rng.uniform(0.08, 0.12, (300, 2))
    lengths[250:, 1], lengths[100, 0] = 0, 3  # padding, and a gap in the log
    long, plain = LongRuns(w, lengths, 2), HeldRuns(w, np.arange(2), lengths, 2)
    assert len(long.nodes) < 100 < len(long.levels)
    drive, found = rng.standard_normal((300, 2, 4)), []
    tables = long.table(model, True), StepTable(model.F, G, plain.levels, 12, True)
    for runs, table in zip((long, plain), tables, strict=True):
        Z, L = runs.forward(model, table), runs.backward(table, drive)
        found.append([Z, L, *runs.gradient(table, Z, L)])
    for ours, exact in zip(*found, strict=True):
        assert_close(ours, exact, 1e-5)
