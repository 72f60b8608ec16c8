"""Where nonlinear plants come to rest, and the work that it takes to see it."""

import control as ct
import numpy as np
import pytest

import control_bilinear as cb
from control_bilinear.simulation.nonlinear import Integrator
from control_bilinear.simulation.settling import settling
from control_bilinear.system.nonlinear import NonlinearPlant


def end_of(rate, start, most_calls):
    """The settling of the first state under the input 0.5."""
    calls = 0

    def counted(t, x, u, params):
        nonlocal calls
        calls += 1
        return rate(x, u[0])

    sys = ct.nlsys(counted, lambda t, x, u, params: x[0], states=len(start), inputs=1, outputs=1)
    try:
        return settling(Integrator(NonlinearPlant(sys)), np.array([0.5]), np.array(start, float))
    finally:
        assert calls < most_calls


@pytest.mark.parametrize("decay", [0.4, 0.01])
def test_a_damped_pendulum_ends_at_its_equilibrium(decay):
    end = end_of(lambda x, u: [x[1], u - np.sin(x[0]) - 2 * decay * x[1]], [0, 0], 4000 / decay)
    assert end.state == pytest.approx([np.pi / 6, 0], abs=1e-8)
    assert 5 < end.time * decay < 9  # a thousandth is exp(-6.9)


@pytest.mark.parametrize(
    "rate",
    [
        lambda x, u: [x[1], u - np.sin(x[0])],
        lambda x, u: [x[1], u - x[0] + (1 - x[0] ** 2) * x[1]],
        lambda x, u: [np.cos(x[1]), u],
    ],
    ids=["undamped", "a limit cycle", "driving in circles"],
)
def test_a_lasting_oscillation_is_given_up_early(rate):
    with pytest.raises(cb.UnstableSystemError, match="does not settle"):
        end_of(rate, [0, 0], 60_000)


def test_a_plateau_before_a_slow_change_is_no_end():
    end = end_of(lambda x, u: [u + max(x[1] - 0.1, 0) - x[0], (u - x[1]) / 1e4], [0, 0], 5000)
    assert end.outputs == pytest.approx([0.9]) and end.time > 5e4


def test_the_jitter_of_rounding_is_no_oscillation():
    sys = ct.nlsys(
        lambda t, x, u, params: [1e-3 * (u[0] + 293 - x[0]), 1e-3 * (u[0] + 50 - x[1])],
        lambda t, x, u, params: [x[0] - x[1], x[0]],
        states=2,
        inputs=1,
        outputs=2,
    )
    end = settling(Integrator(NonlinearPlant(sys)), np.array([0.37]), np.array([293.0, 50]))
    assert end.outputs == pytest.approx([243, 293.37]) and end.time > 6000
