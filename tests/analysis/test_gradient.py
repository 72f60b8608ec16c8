import numpy as np
import oracles
import pytest
import scipy.linalg as la
from oracles import INTERVALS, assert_close, changed
from plants import random_plant

import control_bilinear as cb


def check(sys, rom, interval, squared, **options):
    gradient = cb.h2_error_gradient(sys, rom, interval, **options)
    for name in "ANBC":
        at = np.array(getattr(rom, name))
        numeric = np.zeros_like(at)
        for index in np.ndindex(at.shape):
            step = np.zeros_like(at)
            step[index] = 1e-5
            ahead, behind = (squared(changed(rom, **{name: at + s})) for s in (step, -step))
            numeric[index] = (ahead - behind) / 2e-5
        assert_close(getattr(gradient, name), numeric, 1e-6)


@pytest.mark.parametrize("interval", INTERVALS, ids=str)
@pytest.mark.parametrize("terms", [None, 3])
def test_against_central_differences(interval, terms):
    sys, rom = random_plant(5, mass=True), random_plant(2, seed=1, decay=1)
    assert cb.h2_norm(sys - rom, interval, terms=terms) == pytest.approx(
        oracles.error(sys, rom, interval, terms), rel=1e-10
    )
    check(
        sys, rom, interval, lambda r: cb.h2_norm(sys - r, interval, terms=terms) ** 2, terms=terms
    )


@pytest.mark.parametrize("window", [cb.TimeWindow(0, 1), cb.TimeWindow(0.4, 1)], ids=str)
@pytest.mark.parametrize("terms", [None, 3])
def test_with_integrators_and_unstable_poles(window, terms):
    sys = changed(random_plant(4, coupling=0.2), A=la.companion(np.poly([0, 0, 0.5, -1])))
    rom = changed(random_plant(2, seed=1, coupling=0.2), A=[[0, 1], [0, -0.5]])
    check(sys, rom, window, lambda r: oracles.error(sys, r, window, terms) ** 2, terms=terms)


def test_with_scales_feedthrough_mass_and_a_coupling_that_the_plant_lacks():
    band, scale = cb.FrequencyBand(0.5, 2), [0.5, 1.3]
    sys = random_plant(5)
    sys = changed(sys, N=[None, sys.N[1]], D=[[1, 0], [0.5, 2]])
    rom = random_plant(2, seed=3, mass=True, decay=1)
    check(
        sys,
        rom,
        band,
        lambda r: cb.h2_norm(sys - r, band, input_scale=scale) ** 2,
        input_scale=scale,
    )
