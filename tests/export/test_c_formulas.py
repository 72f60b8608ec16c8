import random
import shutil
import subprocess

import control as ct
import numpy as np
import pytest
from firmware import STRICT, Compiled, slope_error
from formula_texts import EVERY_OPERATION, NAMES, random_formula
from mapped_plants import pipe_with_volts, tied_buck
from oracles import assert_close

import control_bilinear as cb

pytestmark = pytest.mark.skipif(
    not (shutil.which("cc") and shutil.which("c++")), reason="no C and C++ compilers"
)


def passing(texts, names):
    """A system whose outputs are the formulas' values."""
    m = len(texts)
    through = cb.BilinearSS(-1, None, np.ones((1, m)), np.zeros((m, 1)), np.eye(m))
    return cb.map_inputs(through, texts, names)


@pytest.mark.parametrize(
    ("sys", "Ts", "low", "high"),
    [(pipe_with_volts(6), 2, [0.02, 283, 0], [0.2, 303, 230]), (tied_buck(2), 1e-5, 0.2, 0.8)],
)
def test_it_agrees_with_sample(sys, Ts, low, high, tmp_path):
    code = Compiled(sys, tmp_path, Ts, jacobians=True)
    inputs = np.random.default_rng(0).uniform(low, high, (100, sys.ninputs))
    run = ct.input_output_response(sys.sample(Ts), Ts * np.arange(100), inputs.T, 9, squeeze=False)
    assert_close(code.run(run.states[:, 0], inputs).T, run.outputs, 1e-11)
    point = run.states[:, -1], inputs[0]
    assert slope_error(code.jacobians(*point), sys.sample(Ts).linearize(*point)) < 1e-10


def test_random_formulas_agree_with_numpy(tmp_path):
    rng, points = random.Random(3), np.random.default_rng(3).uniform(0.1, 2, (30, 3))
    with np.errstate(all="ignore"):
        drawn = [(text, f(points.T)) for text, f in (random_formula(rng, 3) for _ in range(200))]
    texts, expected = zip(*(pair for pair in drawn if (abs(pair[1]) < 1e6).all()), strict=True)
    assert len(texts) > 100
    values = Compiled(passing(texts, NAMES), tmp_path, 1).run(0, points)
    np.testing.assert_allclose(values.T, expected, 1e-10, 1e-13)


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-12), ("single", 1e-5)])
def test_the_slopes_of_every_operation(precision, tolerance, short_trial, tmp_path):
    """The points lie on kinks and on the ends of the table, too."""
    sums = cb.BilinearSS(-np.eye(k := len(EVERY_OPERATION)), None, np.eye(k), np.eye(k))
    sys = cb.map_inputs(sums, EVERY_OPERATION, ["a", "b"])
    limits = {"inputs": cb.InputRange(0.25, 2)} if precision == "single" else {}
    code = Compiled(sys, tmp_path, 1, precision=precision, jacobians=True, **limits)
    for u in [(0.3, 1.7), (1, 1), (0.5, 0.25), (1.5, 2), (1.9, 0.6)]:
        exact = sys.sample(1).linearize(0, u).B
        np.testing.assert_allclose(code.jacobians(np.zeros(k), u)[1], exact, tolerance, tolerance)


def test_what_python_refuses_gives_nan(tmp_path):
    texts = ["min(sqrt(a), 1)", "max(0, sqrt(b))", "interp(sqrt(c), [0, 1], [0, 1])", "1 / tanh(d)"]
    sys = passing(texts, list("abcd"))
    code = Compiled(sys, tmp_path, 1)
    for u in [*(1 - np.diag([2.0, 2, 2, 1])), np.array([1, 1, 1, np.inf])]:
        assert np.isnan(code.step(1, u)[0]).all()
        with pytest.raises(ValueError, match="finite"):
            sys.sample(1).dynamics(0, [1], u)


def test_two_models_with_odd_names_compile_as_one_file(tmp_path):
    table = "interp(int,\n[0, 1], [-1, 1e-300]) - -2"
    cb.export_c(passing([table, "*/ $m"], ["int", "*/ $m"]), tmp_path / "one.c", 1, jacobians=True)
    cb.export_c(
        passing(["interp(1 / 2, [0, 1], [0, 1])"], ["unused"]),
        tmp_path / "two.c",
        1,
        jacobians=True,
    )
    (tmp_path / "both.c").write_text('#include "one.c"\n#include "two.c"\n')
    for compiler in (["cc", *STRICT], ["c++", *STRICT[1:], "-x", "c++"]):
        subprocess.run([*compiler, "-c", "both.c"], cwd=tmp_path, check=True)
    assert "interp(int" in (tmp_path / "one.h").read_text()
