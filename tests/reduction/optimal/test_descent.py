"""The driver, on an objective that has nothing to do with systems."""

import math
import pickle
from typing import NamedTuple

import numpy as np
import pytest

from control_bilinear._runtime.progress import SILENT
from control_bilinear.optimize.descent import Descent, Evaluation


class Point(NamedTuple):
    x: np.ndarray
    order = 2


class Bowl:
    """J = 1 + |x - (2, 1)|², for x[0] < wall. It is its own chart."""

    restart, progress = 20, SILENT

    def __init__(self, wall=math.inf, beyond=None):
        self.wall, self.beyond = wall, beyond

    def chart(self, model, weight):
        self.base, self.weight = model.x, weight
        self.origin = self.evaluate(np.zeros(2))
        return self

    def evaluate(self, position):
        x = self.base + position
        clearance, miss = self.wall - x[0], x - [2, 1]
        if clearance <= 0:
            if self.beyond:
                raise self.beyond
            return Evaluation(Point(x), clearance)
        J = 1 + miss @ miss
        value = math.log(J) + self.weight * math.log1p(1 / clearance)
        slope = 2 * miss / J + [self.weight / clearance / (1 + clearance), 0]
        return Evaluation(Point(x), clearance, J, value, slope, 1e-15)

    def is_stationary(self, point, slack):
        return np.linalg.norm(point.slope) < slack * 1e-5


def descend(objective, until=1000):
    return Descent(Point(np.zeros(2)), 6.0).run(objective, until)


def test_a_free_minimum():
    descent = descend(Bowl())
    assert descent.model.x == pytest.approx([2, 1], abs=1e-5)
    assert (descent.finished, descent.converged, descent.at_margin) == (True, True, False)
    assert (np.diff(descent.history) < 0).all()


def test_a_minimum_at_the_wall():
    descent = descend(Bowl(wall=1))
    assert 1 - 1e-4 < descent.model.x[0] < 1
    assert descent.history[-1] == pytest.approx(2, rel=2e-5)
    assert (descent.converged, descent.at_margin) == (True, True)


def test_a_paused_descent_goes_on_in_another_process():
    paused = descend(Bowl(), 2)
    assert (len(paused.history), paused.finished, paused.converged) == (3, False, False)
    resumed = pickle.loads(pickle.dumps(paused)).run(Bowl(), 100)
    assert resumed.history[:3] == paused.history
    assert resumed.converged


def test_trials_that_break_down_end_in_an_honest_stall():
    descent = descend(Bowl(1, np.linalg.LinAlgError()))
    assert descent.model.x[0] < 1
    assert descent.history[-1] == 1 + ((descent.model.x - [2, 1]) ** 2).sum() < 3
    assert (descent.finished, descent.converged) == (True, False)


def test_a_bug_in_the_objective_is_not_swallowed():
    with pytest.raises(ValueError, match="a bug"):
        descend(Bowl(1, ValueError("a bug")))
