import control as ct
import numpy as np
import pytest
from oracles import assert_close, dense

import control_bilinear as cb


def system(rate, states=1, output=lambda x, u: x[0]):
    return ct.nlsys(
        lambda t, x, u, params: rate(x, u),
        lambda t, x, u, params: output(x, u),
        states=states,
        inputs=1,
        outputs=1,
    )


@pytest.mark.parametrize("k", [1e-3, 1, 6000, -3e5, 1e9, 1e18])
def test_steep_exponentials(k):
    form = cb.carleman(system(lambda x, u: 1 - np.exp(k * x) + u), 0, 0)
    np.testing.assert_allclose(dense(form.A), [[-k, -(k**2) / 2], [0, -2 * k]], rtol=1e-6)
    np.testing.assert_allclose(dense(form.N[0]), [[0, 0], [2, 0]], atol=1e-6 * abs(k))


@pytest.mark.parametrize(
    ("gain", "slope"),
    [(lambda x: np.exp(6000 * x), 6000), (lambda x: 1 + np.sin(200 * x), 200), (np.cos, 0)],
)
def test_a_steep_term_that_only_the_input_shows(gain, slope):
    form = cb.carleman(system(lambda x, u: -x + u * gain(x)), 0, 0)
    np.testing.assert_allclose(dense(form.N[0]), [[slope, 0], [2, 2 * slope]], rtol=1e-7)


def test_a_steep_function_of_a_difference():
    def rate(x, u):
        current = np.expm1(6000 * (x[0] - x[1]))
        return [u[0] - current - x[0] + 1, current]

    form = cb.carleman(system(rate, 2), [1, 1], 0)
    assert_close(dense(form.A)[1], [6000, -6000, 1.8e7, -1.8e7, -1.8e7, 1.8e7], 1e-7)


@pytest.mark.parametrize("rate", [lambda x, u: u - np.sqrt(x), lambda x, u: u - np.log(x)])
def test_the_edge_of_a_domain_is_refused(rate):
    with np.errstate(divide="ignore"), pytest.raises(ValueError, match="smooth"):
        cb.carleman(system(rate), 0, 0)


def test_physical_units():
    tank = system(lambda x, u: u * (5 - x) - np.sqrt(x), output=lambda x, u: x[0] ** 2 + 3 * u[0])
    deviations, physical = (cb.carleman(tank, 4, 2, physical=flag) for flag in (False, True))
    assert not (deviations.drift.any() or deviations.offset.any())
    z = [0.1, 0.01]
    assert_close(physical.dynamics(0, z, 2.3), deviations.dynamics(0, z, 0.3), 1e-13)
    assert physical.output(0, z, 2.3) == pytest.approx(4.1**2 + 3 * 2.3)
    assert physical.operating_point(2).outputs == pytest.approx([22])
    with pytest.raises(TypeError, match="physical"):
        cb.carleman(tank, 4, 2, physical="yes")
