"""Models that could grow when their inputs switch."""

from unittest import mock

import numpy as np
import pytest
import real_plants
import scipy.linalg as la
from switching_search import corner_matrices

import control_bilinear as cb
from control_bilinear.fitting import switching
from control_bilinear.reduction.for_inputs import methods
from control_bilinear.stability.switching import judge_switching
from control_bilinear.stepping.region import Region

DAMPER = {"inputs": cb.InputRange([0, -1], [400, 1]), "interval": cb.TimeWindow(0, 10)}


def pulsed_rate(rom):
    """Under a damper that is 400 for 29 ms and 0 for 116 ms, in turn."""
    off, on = corner_matrices(rom, DAMPER["inputs"])
    return np.log(abs(la.eigvals(la.expm(0.116 * off) @ la.expm(0.029 * on))).max()) / 0.145


@pytest.fixture(scope="module")
def damper():
    """Its model, and the arguments with which the plain fit was handed on."""
    with mock.patch.object(methods, "without_growth", wraps=switching.without_growth) as spy:
        return cb.bilinear_reduce(real_plants.variable_damper(), 9, **DAMPER), spy.call_args.args


@pytest.mark.slow
def test_the_damper_gets_a_certificate(damper):
    rom = damper[0]
    assert rom.reduction.stable_switching is True
    assert rom.reduction.simulated_error < 0.04
    assert pulsed_rate(rom) < 0
    for A in corner_matrices(rom, DAMPER["inputs"]):
        assert la.eigvalsh(A + A.T).max() < 0


class ManyVertices(Region):
    """The same range, enclosed by too many vertices to optimize a certificate over."""

    def enclosure(self, low, high):
        return [np.linspace(*ends, 500) for ends in super().enclosure(low, high)]


def rate_under(cycle, model):
    """The growth rate under a periodic input, from the product of its matrix exponentials."""
    period = np.eye(model.order)
    for v, length in zip(cycle.points, cycle.lengths, strict=True):
        period = la.expm(length * (model.F[0] + v[0] * model.F[1])) @ period
    return np.log(abs(la.eigvals(period)).max()) / cycle.lengths.sum()


@pytest.mark.slow
def test_growth_ends_without_a_certificate_too(damper):
    problem, plain, region, *others = damper[1]
    before = judge_switching(plain.model.F, region)
    assert before.stable is False
    region = ManyVertices(region.rates, region.bilinear)
    result, verdict = switching.without_growth(problem, plain, region, *others)
    assert verdict.stable is not False
    assert result.error < 3.5 * plain.error
    assert rate_under(before.cycle, result.model) < 0 < rate_under(before.cycle, plain.model)
    shift = plain.model.F[0] - result.model.F[0]  # all poles were moved left alike
    assert shift == pytest.approx(shift[0, 0] * np.eye(9))


@pytest.mark.parametrize("method", ["optimal", "truncate"])
def test_a_plant_that_grows_keeps_its_growth_and_warns(brief, method):
    plant = cb.BilinearSS([[-0.1, 1], [-4, -0.1]], [[[0, 0.3], [0.3, 0]]], [[1], [0]], [[1, 0]])
    keywords = {"method": method, "interval": cb.TimeWindow(0, 5)}
    with pytest.warns(cb.BilinearWarning, match=r"grows as exp\(0\.\d+ t\) if u\[0\] = .*10"):
        rom = cb.bilinear_reduce(plant, 2, inputs=cb.InputRange(0, 10), **keywords)
    assert (rom.reduction.stable_switching, rom.reduction.stable_in_range) == (False, True)
    assert rom.reduction.simulated_error < 0.01
    fixed = cb.bilinear_reduce(plant, 2, inputs=cb.InputRange(0, 10, bandwidth=0), **keywords)
    assert fixed.reduction.stable_switching is True
