import random
import re

import numpy as np
import pytest
from formula_texts import NAMES, fuzz, random_formula

import control_bilinear as cb
from control_bilinear.formulas.input_map import InputMap

PLANT = cb.BilinearSS(-1, 1, 1, 1)


def of(text):
    return InputMap([text], ["u", "v"])


def random_maps(count, seed):
    """Maps and their NumPy functions, but for those with a constant part that is not finite."""
    rng = random.Random(seed)
    for _ in range(count):
        text, function = random_formula(rng, rng.randint(1, 4))
        try:
            yield InputMap([text], NAMES), np.errstate(all="ignore")(function)
        except ValueError as error:
            assert "not a finite number" in str(error)


def test_values_and_derivatives_agree_with_numpy():
    rng, compared = np.random.default_rng(0), 0
    for formulas, function in random_maps(400, 0):
        u = rng.uniform(-1, 2, (20, 3))
        finite = np.isfinite(expected := function(u.T))
        np.testing.assert_allclose(formulas.values(u[finite])[:, 0], expected[finite], 1e-11, 1e-14)
        if not finite.all():
            with pytest.raises(ValueError, match="is not finite at"):
                formulas.values(u)
        for point in u[abs(expected) < 1e3][:2]:
            steps = np.multiply.outer([1e-5, 1e-6], np.eye(3))
            with np.errstate(invalid="ignore"):
                coarse, fine = (function((point + steps).T) - function((point - steps).T)).T
            if np.allclose(coarse / 2e-5, fine / 2e-6, 1e-7, 1e-7) and np.isfinite(fine).all():
                try:
                    slopes = formulas.jacobian(point)[0]
                except ValueError:  # 0 times infinity, as in sqrt(u - u)
                    continue
                np.testing.assert_allclose(
                    slopes, fine / 2e-6, 1e-6, 1e-6, err_msg=formulas.texts[0]
                )
                compared += 1
    assert compared > 600


def test_bounds_enclose_the_values():
    rng = np.random.default_rng(1)
    for formulas, function in random_maps(400, 1):
        low = rng.integers(-8, 8, (30, 3)) / 4
        high = low + rng.choice([0, 0.01, 0.25, 1, 7], low.shape)
        u = low + (high - low) * rng.uniform(-0.3, 1.3, (40, 30, 3)).clip(0, 1)
        values, (least, most) = function(u.clip(low, high).T), formulas.bounds(low, high)
        slack = 1e-12 * np.nan_to_num(abs(values), posinf=0)
        assert not ((values + slack < least) | (values - slack > most)).any(), formulas.texts


def test_what_passes_the_check_is_finite_and_what_fails_is_not():
    rng, passed = np.random.default_rng(2), 0
    for formulas, function in random_maps(60, 2):
        values = function(rng.uniform(0.1, 1.5, (3, 5000)))
        try:
            formulas.check_finite([0.1] * 3, [1.5] * 3)
        except ValueError:
            assert not (abs(values) < 5).all(), formulas.texts
        else:
            assert np.isfinite(values).all(), formulas.texts
            passed += 1
    assert 30 < passed < 60


@pytest.mark.parametrize(
    ("text", "bounds"),
    [
        ("u**2 - v", (-3, 3)),
        ("abs(u) / v", (0, 2)),
        ("sin(u) + cos(v + 2)", (np.sin(-1) - 1, 1 + np.cos(5))),
        ("interp(u, [-5, 0, 1, 5], [0, 5, -1, 3])", (-1, 5)),
        ("1 / u", (-np.inf, np.inf)),
        ("tanh(1 / (u - 2)**3)", (-1, 1)),
        ("7", (7, 7)),
    ],
)
def test_bounds_are_attained(text, bounds):
    np.testing.assert_allclose(np.ravel(of(text).bounds([-1, 1], [2, 3])), bounds)


@pytest.mark.parametrize(
    ("text", "where"),
    [
        ("log(u)", "at u = 0."),
        ("v / (u - 0.3)", "u = 0.3, v = "),
        ("1 / (u * u - 2)**2", "near u = 1.41421."),
        ("1 / cos(u)", "near u = 1.5708."),
        ("sin(v) / v", "at v = 0."),
        ("sqrt(abs(u - 0.7) - 1e-9)", "at u = 0.7."),
        ("log((u - 0.3)**2 + (v - 0.4)**2)", "u = 0.3, v = 0.4."),
        ("tanh((u - 0.3) / (u - 0.3))", "u = 0.3."),
        ("exp(400 * u)", "at u = 2."),
        ("v**u", "v = -"),
    ],
)
def test_the_input_is_found_at_which_a_formula_is_not_finite(text, where):
    with pytest.raises(ValueError, match=f"{re.escape(text)}' is not finite.*{re.escape(where)}"):
        of(text).check_finite([0, -1], [2, 2])


@pytest.mark.parametrize(
    "text",
    ["u**0.8", "sqrt(1 - v**2)", "sqrt(u - u*u)", "1 / (v*v - v + 0.26)", "tanh(1 / u)", "v**3"],
)
def test_a_formula_may_touch_the_edge_of_its_domain(text):
    of(text).check_finite([0, -1], [1, 1])
    with pytest.raises(ValueError, match="not finite"):
        of(f"{text} + log(u)").check_finite([0, -1], [1, 1])


@pytest.mark.slow
def test_a_check_that_cannot_decide_warns():
    with pytest.warns(cb.BilinearWarning, match="could not be proved"):
        of("1 / (u*u - 2*u*v + v*v + 1e-12)").check_finite([0, 0], [1, 1])


@pytest.mark.parametrize(
    ("text", "u", "slope"),
    [
        ("sqrt(max(u, 0))", -1, 0),
        ("max(sqrt(u), 0.1)", 0, 0),
        ("u * abs(u) + u**2 + u**1 + u**0", 0, 1),
        ("max(u, 0) + min(u, 0)", 0, 1),
        *[("interp(u, [0, 1, 2], [0, 2, 8])", *pair) for pair in enumerate([2, 4, 6, 0])],
    ],
)
def test_slopes_at_kinks(text, u, slope):
    assert of(text).jacobian([u, 0]).tolist() == [[slope, 0]]


@pytest.mark.parametrize("text", ["u**0.8", "sqrt(abs(u))", "(u**3)**(1/3)"])
def test_a_slope_that_is_not_finite_is_refused(text):
    with pytest.raises(ValueError, match="no finite derivative at u = 0"):
        of(text).jacobian([0, 1])


def test_uses_and_affine():
    formulas = InputMap(["-(u + 1) / sqrt(2) - 3*v", "u * v", "u / v", "abs(u)", "pi"], ["u", "v"])
    assert formulas.uses.tolist() == [[True, True]] * 3 + [[True, False], [False, False]]
    assert formulas.affine().tolist() == [True, False, False, False, True]
    assert formulas.affine([True, False]).tolist() == [True, True, True, False, True]


def test_precedence_and_names():
    names = ["µ", "in", "e5", "max", "u[10]"]
    texts = ["-µ**2", "2**in**2", "1e5 - e5 - 1.e1", " max(max,\n u[10]) / 2 * 4", "+in"]
    assert InputMap(texts, names).values([2, 3, 4, 5, 6]).tolist() == [-4, 512, 99986, 12, 3]


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("2 * flwo", "unknown name 'flwo'; the nearest of inputs is 'flow'"),
        ("u[1]", "nearest of inputs is 'u[0]'"),
        ("flow^2", "write **"),
        ("np.sqrt(flow)", "uses an attribute"),
        ("flow.real", "uses an attribute"),
        ("tan(flow)", "unknown function 'tan'"),
        ("__import__('os')", "not allowed"),
        ("flow # * 2", "'#' is not allowed"),
        ("flow // 2", "not allowed"),
        ("0,5 * flow", "not allowed"),
        ("max(*flow, 1)", "not allowed"),
        ("2 flow", "invalid syntax"),
        (" ", "empty"),
        ("log(flow, 10)", "one argument"),
        ("min(flow)", "two arguments"),
        ("interp(flow, [0, 1, 1], [1, 2, 3])", "must rise, but 1 is followed by 1"),
        ("interp(flow, [0, 1], [1])", "lists of one length"),
        ("interp(flow, [0, flow], [1, 2])", "must hold numbers"),
        ("flow + 9**9**9", "'9**9**9' is not a finite number"),
        ("1e999", "not a finite number"),
        pytest.param("-" * 20_000 + "1", "the limit is 10000", id="long"),
        pytest.param("-" * 9000 + "1", "100 levels", id="signs"),
        pytest.param("flow" + "+flow" * 1900, "100 levels", id="sum"),
        pytest.param("min(flow" + ",1" * 4000 + ")", "100 levels", id="arguments"),
        pytest.param("(" * 300 + "1" + ")" * 300, "nested", id="parentheses"),
    ],
)
def test_a_bad_formula_is_quoted_with_its_fault(text, fault):
    with pytest.raises(ValueError, match=re.escape(fault)) as caught:
        cb.map_inputs(PLANT, [text], NAMES)
    assert text[:100] in str(caught.value)
    assert len(str(caught.value)) < 500


def test_damaged_texts_give_systems_or_value_errors():
    outcomes, _ = fuzz(1000)
    assert min(outcomes["system"], outcomes["refused"]) > 200
