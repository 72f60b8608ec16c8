"""The fit on plain arrays, with no plant in reach."""

import numpy as np
import pytest
import scipy.linalg as la
from oracles import assert_close

from control_bilinear._runtime.progress import SILENT
from control_bilinear.fitting.fit import Problem, begin_fit
from control_bilinear.fitting.growth import grown
from control_bilinear.fitting.objective import SimulatedObjective
from control_bilinear.fitting.records import Record, data_set, padded_runs
from control_bilinear.stability.poles import PoleLimits
from control_bilinear.stepping.model import poles_at
from control_bilinear.stepping.region import Region

A = np.array([[-0.5, 1.5, 0], [-1, -0.6, 0.3], [0.2, 0, -2]])
N = np.array([[[0.2, 0, 0.3], [0, -0.3, 0], [0.4, 0.2, -0.5]], [[0, 0.2, 0], [0, 0, 0], [0, 0, 1]]])
B, C = np.array([[1, 0], [0.3, -1], [0, 2]]), np.array([[1, 0, 1], [0, 1e-3, 0]])
D = np.array([[0.5, 0], [0, -2e-4]])


def record(seed, samples, A=A):
    """Jittered times, a new level in each sample, a random start, an offset and gaps."""
    rng = np.random.default_rng(seed)
    t = np.cumsum(rng.uniform(0.08, 0.12, samples))
    u = np.repeat(rng.uniform(-0.8, 0.8, (samples, 2)), 7, axis=0)[:samples]
    u += rng.uniform(-0.2, 0.2, u.shape)
    x = [rng.standard_normal(3)]
    for h, uk in zip(np.diff(t), u, strict=False):
        rate = np.column_stack([A + np.tensordot(uk, N, 1), B @ uk])
        x.append(la.expm(h * np.vstack([rate, np.zeros(4)]))[:3] @ [*x[-1], 1])
    y = x @ C.T + u @ D.T + [20, 0]
    return Record(t, u, np.where(rng.random(y.shape) < 0.1, np.nan, y))


def data_of(*parts):
    return data_set(*(padded_runs(records, 2) for records in parts))


DATA = data_of([record(0, 200), record(1, 120), record(2, 90)], [record(3, 200)])


def fitted(problem):
    smaller = begin_fit(problem, [grown(problem.data, None, 1)]).run(problem).model
    return begin_fit(problem, [grown(problem.data, smaller, 3)]).run(problem).result(problem)


def test_a_model_from_inputs_and_outputs_alone():
    problem = Problem(DATA, PoleLimits(Region.of_steps(2), DATA.horizon))
    result = fitted(problem)
    fresh = padded_runs([record(5, 300), record(6, 150)], 2, exact=True)
    assert max(result.error, fresh.error(result.model)) < 2e-3
    poles = np.sort_complex(la.eigvals(result.model.F[0]))
    assert_close(poles, np.sort_complex(la.eigvals(A)), 5e-3)
    assert_close(result.model.H[:, :2] * [[1], [1e3]], D * [[1], [1e3]], 5e-3)
    assert (result.converged, result.at_margin) == (True, False)


def test_the_gradient_in_the_matrices_and_the_starts():
    chart = SimulatedObjective(DATA, None, 0, SILENT).chart(grown(DATA, None, 3), 0)
    size = len(chart.origin.slope)
    position, direction = np.random.default_rng(0).standard_normal((2, size)) / 100
    for part in (direction, direction * (np.arange(size) >= size - 9)):
        ahead, behind = (chart.evaluate(position + step * part).value for step in (1e-4, -1e-4))
        slope = chart.evaluate(position).slope @ part
        assert (ahead - behind) / 2e-4 == pytest.approx(slope, rel=1e-4)


@pytest.mark.slow
def test_limits_hold_against_the_data():
    growing = A + 0.55 * np.eye(3)
    data = data_of([record(k, 80, growing) for k in range(3)], [record(3, 80, growing)])
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 41)] * 2), 2).reshape(-1, 2)
    free, held = (
        fitted(problem)
        for problem in (
            Problem(data, None, 0.2),
            Problem(data, PoleLimits(Region.of_steps(2), data.horizon), 0.2),
        )
    )
    assert poles_at(held.model.F, grid).real.max() < 0 < poles_at(free.model.F, grid).real.max()
    assert (held.at_margin, free.at_margin) == (True, False)
