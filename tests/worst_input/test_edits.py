"""The local search by random edits, against closed forms."""

import numpy as np
import pytest

from control_bilinear.worst_input.edits import worsened
from control_bilinear.worst_input.runs import Run

DECAYS = np.array([1.0, 4.0])


def lags(run, x0):
    """Two lags in parallel, driven by the sum of the inputs. The error is their difference."""
    states, u = [x0], run.s.sum(1)
    for h, before, after in zip(np.diff(run.times), u, u[1:], strict=False):
        settled = -np.expm1(-DECAYS * h)
        ramp = (after - before) * (1 - settled / (DECAYS * h))
        states.append(states[-1] + settled * (before - states[-1]) + ramp)
    return np.array(states), abs(np.array(states) @ [1, -1])


def search(rates, stop=6.0, simulate=lags):
    times = np.linspace(0, 5, 51)
    run = Run(times, np.outer(0.01 * times, np.array(rates) > 0), 3)
    return worsened(run, np.zeros(2), simulate, np.array(rates, float), 5, stop)


def test_the_peak_of_a_linear_system_is_approached():
    """The worst input jumps once, by 2. The step response is exp(-4 t) - exp(-t)."""
    run, t = search([np.inf]), np.log(4) / 3
    peak = 2 * (np.exp(-t) - np.exp(-4 * t))
    assert 0.9 * peak < lags(run, np.zeros(2))[1].max() <= peak
    assert run.start == 3


@pytest.mark.parametrize("rates", [[0.7], [0, 3], [np.inf, 0.2, 0]])
@pytest.mark.parametrize("stop", [5.0, np.inf])
def test_edits_keep_the_limits(rates, stop):
    run = search(rates, stop)
    steps = np.diff(run.times)
    assert run.times[0] == 0 < steps.min()
    assert run.times[-1] <= stop
    assert abs(run.s).max() <= 1
    assert (abs(np.diff(run.s, axis=0)) <= np.outer(steps, rates) + 1e-12).all()
    assert lags(run, np.zeros(2))[1].max() > 0.2  # The initial run has less than 0.03.


def test_an_overflow_ends_the_search():
    def overflows(run, x0):
        assert np.isfinite(x0).all()
        states, errors = lags(run, x0)
        return (states + np.inf, errors + np.inf) if errors.max() > 0.3 else (states, errors)

    assert lags(search([np.inf], simulate=overflows), np.zeros(2))[1].max() > 0.3
