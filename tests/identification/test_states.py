"""The start of a measured run, and models beside that run."""

import control as ct
import numpy as np
import pytest
from oracles import assert_close

import control_bilinear as cb

RNG = np.random.default_rng(0)
A, N, E = RNG.standard_normal((3, 3, 3)) / 3
PLANT = cb.BilinearSS(
    A - np.eye(3),
    [None, N],
    *map(RNG.standard_normal, [(3, 2), (2, 3), (2, 2)]),
    E=np.eye(3) + E,
    drift=[1, 0, 2],
    offset=[300, 0],
)
T, U, X0 = np.linspace(5, 11, 121), RNG.random((2, 121)), np.array([2, -1, 0.5])
RUN = T, U, ct.input_output_response(PLANT.sample(0.05), T, U, X0).y


@pytest.mark.parametrize("plant", [PLANT, cb.map_inputs(PLANT, ["a * b", "b**2"], ["a", "b"])])
def test_exact_data_give_the_state(plant):
    held = ct.input_output_response(plant.sample(0.05), T, U, X0)
    assert_close(cb.estimate_state(plant, held), X0, 1e-6)
    linear = cb.forced_response(plant, T, U / 5, X0)
    assert_close(cb.estimate_state(plant, linear, hold=False), X0, 2e-3)


def test_a_barely_seen_state_does_not_take_up_the_noise():
    plant = ct.ss(np.diag([-1, -2]), [[1], [1]], [[1, 1e-6]], 0)
    y = 1e4 * (np.exp(5 - T) + RNG.normal(0, 0.01, len(T)))
    assert_close(cb.estimate_state(plant, (T, 0 * T, y)), [1e4, 0], 0.01)


def test_compare_scores_neither_the_first_tenth_nor_missing_samples():
    y = RUN[2] + 0.1 * (T > 8)
    y[0, 80:90] = y[1, 3] = np.nan
    result = cb.compare((T, U, y), [PLANT, PLANT * 1.01])
    scored = [row[13:][~np.isnan(row[13:])] for row in y]
    expected = [0.1 * np.sqrt(k / len(a)) / a.std() for k, a in zip((50, 60), scored, strict=True)]
    assert_close(result.output_errors[0], expected, 1e-5)
    assert_close([*result.peak_errors[0], result.max_error[0]], [0.1, 0.1, 0.1 * 2**0.5], 1e-5)
    assert np.isnan(result.speedup).all()
    assert "Errors count in [0.65, 6]" in str(result)
    assert result.plot().axes.shape == (2, 2)


def test_compare_from_a_given_state():
    assert cb.compare(RUN, PLANT, initial_state=X0).max_error < 1e-6
    for zero in ({"initial_state": 0}, {"X0": 0}):
        assert_close(cb.compare(RUN, PLANT, **zero).max_error, np.hypot(*PLANT.C @ X0), 1e-9)


def test_a_model_that_overflows():
    wild = ct.ss(500, [[1, 1]], [[1], [1]], 0)
    with pytest.warns(cb.BilinearWarning, match="overflows"):
        assert np.isinf(cb.compare(RUN, wild).output_errors).all()
    with pytest.raises(cb.UnstableSystemError, match="overflows"):
        cb.estimate_state(wild, RUN)


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda: cb.estimate_state(PLANT, [RUN, RUN]), ValueError, "one at a time"),
        (lambda: cb.estimate_state(PLANT[0, :], RUN), ValueError, "2 inputs and 2 outputs"),
        (lambda: cb.estimate_state(PLANT, (T, U, np.nan * U)), ValueError, "missing"),
        (lambda: cb.estimate_state(cb.models.heat(11), (T, T, T)), ValueError, "Reduce it"),
        (lambda: cb.compare(RUN, PLANT, T, U), TypeError, "own times"),
        (lambda: cb.compare([a[..., :3] for a in RUN], PLANT), ValueError, "too few"),
        (lambda: cb.compare(PLANT, PLANT, T, U, hold=True), TypeError, "measured run"),
    ],
)
def test_refusals(call, error, text):
    with pytest.raises(error, match=text):
        call()
