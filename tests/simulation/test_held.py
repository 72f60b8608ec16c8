"""Held runs of a sparse plant, against the matrix exponential."""

import functools

import numpy as np
import plants
import scipy.linalg as la
from oracles import assert_close, changed

from control_bilinear.simulation.held import held_outputs
from control_bilinear.system.dynamics import Dynamics


def test_runs_that_begin_at_different_steps():
    plant, rng = changed(plants.nonsymmetric_mass(5), drift=np.ones(25)), np.random.default_rng(0)
    u = np.repeat(rng.choice([-10.0, 0], (6, 3, 1)), 40, axis=0)
    lengths = np.repeat([4e-5, 1e-5], 120)[:, None] * (np.arange(240)[:, None] >= [0, 0, 100])
    starts = rng.random((3, 25))
    ours = held_outputs(Dynamics.of(plant), u, lengths, starts, lambda: None)

    @functools.cache
    def flow(level, length):
        A, load = (plant.A + level * plant.N[0]).toarray(), level * plant.B[:, 0] + 1
        rates = np.linalg.solve(plant.E.toarray(), np.column_stack([A, load]))
        return la.expm(length * np.pad(rates, [(0, 1), (0, 0)]))[:-1]

    for run, x in enumerate(starts):
        for (level,), length in zip(u[:, run], lengths[:, run], strict=True):
            x = flow(level, length) @ np.append(x, 1)
        assert_close(ours[run], plant.C @ x, 1e-4)
