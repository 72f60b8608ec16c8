"""No result depends on the units of the states, the equations, the inputs, the outputs or time."""

import numpy as np
import pytest
import scipy.signal
import units

import control_bilinear as cb
from control_bilinear.reduction.for_inputs.source import thin

pytestmark = pytest.mark.filterwarnings("ignore::control_bilinear.ConvergenceWarning")


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(k, marks=pytest.mark.slow) for k in (4, 5))])
def test_other_units_give_the_same_model(seed):
    case = units.draw(seed)
    other, x_unit, y_unit = units.rescaled(case, seed)
    ours, theirs = case.reduce(), other.reduce()
    first, second = ours.reduction, theirs.reduction
    assert second.simulated_error == pytest.approx(first.simulated_error, rel=0.05)
    assert y_unit * second.peak_errors == pytest.approx(first.peak_errors, rel=0.3)
    assert second.project(second.reconstruct(np.eye(case.order))) == pytest.approx(
        np.eye(case.order), abs=1e-6
    )
    field = first.reconstruct(ours.operating_point(case.high).states)
    again = x_unit * second.reconstruct(theirs.operating_point(other.high).states)
    assert np.linalg.norm(again - field) < 0.05 * np.linalg.norm(field)


@pytest.mark.filterwarnings("ignore:.*worse than a constant")
@pytest.mark.parametrize("seed", [4, 18])
def test_a_diagonal_mass_in_odd_units_is_not_taken_for_an_energy(seed):
    case = units.draw(seed)
    roms = [each.reduce("truncate") for each in (case, units.rescaled(case, seed)[0])]
    assert roms[1].reduction.simulated_error < units.LIMIT * roms[0].reduction.simulated_error


@pytest.mark.slow
def test_a_filter_in_companion_form():
    A, B, C, _ = scipy.signal.zpk2ss(*scipy.signal.butter(10, 6283, analog=True, output="zpk"))
    plant = cb.BilinearSS(A, -60 * np.eye(10), B, C)
    report = cb.bilinear_reduce(plant, 6, inputs=cb.InputRange(0, 1)).reduction
    assert report.simulated_error < 0.007


def test_thin_factors_keep_a_tiny_row():
    C = np.random.default_rng(0).standard_normal((6, 3)) * np.logspace(-12, 12, 6)[:, None]
    mix, rows = thin(C)
    assert mix @ rows == pytest.approx(C, rel=1e-12, abs=0)
    assert mix.T @ mix == pytest.approx(np.eye(3))
