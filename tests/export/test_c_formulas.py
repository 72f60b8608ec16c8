import random
import shutil
import subprocess

import control as ct
import numpy as np
import pytest
from export import STRICT, library
from formula_texts import NAMES, random_formula
from mapped_plants import pipe_with_volts, tied_buck
from oracles import assert_close

import control_bilinear as cb

pytestmark = pytest.mark.skipif(
    not (shutil.which("cc") and shutil.which("c++")), reason="no C and C++ compilers"
)
LAG = cb.BilinearSS(-1, 0, 1, 1)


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
    loaded = library(sys, tmp_path, Ts)
    inputs = np.random.default_rng(0).uniform(low, high, (100, sys.ninputs))
    run = ct.input_output_response(sys.sample(Ts), Ts * np.arange(100), inputs.T, 9, squeeze=False)
    x, y = np.full(sys.nstates, 9.0), np.zeros((100, sys.noutputs))
    for u, row in zip(inputs, y, strict=True):
        loaded.model_output(x, u, row)
        loaded.model_step(x, u)
    assert_close(y.T, run.outputs, 1e-11)


def test_random_formulas_agree_with_numpy(tmp_path):
    rng, points = random.Random(3), np.random.default_rng(3).uniform(0.1, 2, (30, 3))
    with np.errstate(all="ignore"):
        drawn = [(text, f(points.T)) for text, f in (random_formula(rng, 3) for _ in range(200))]
    texts, expected = zip(*(pair for pair in drawn if (abs(pair[1]) < 1e6).all()), strict=True)
    assert len(texts) > 100
    loaded, values = library(passing(texts, NAMES), tmp_path, 1), np.zeros((30, len(texts)))
    for u, row in zip(points, values, strict=True):
        loaded.model_output(np.zeros(1), u, row)
    np.testing.assert_allclose(values.T, expected, 1e-10, 1e-13)


def test_what_python_refuses_gives_nan(tmp_path):
    texts = ["min(sqrt(a), 1)", "max(0, sqrt(b))", "interp(sqrt(c), [0, 1], [0, 1])", "1 / tanh(d)"]
    sys = passing(texts, list("abcd"))
    advance = library(sys, tmp_path, 1).model_step
    for u in [*(1 - np.diag([2.0, 2, 2, 1])), np.array([1, 1, 1, np.inf])]:
        advance(x := np.ones(1), u)
        assert np.isnan(x).all()
        with pytest.raises(ValueError, match="finite"):
            sys.sample(1).dynamics(0, [1], u)


def test_two_models_with_odd_names_compile_as_one_file(tmp_path):
    table = "interp(int,\n[0, 1], [-1, 1e-300]) - -2"
    cb.export_c(passing([table, "*/ $m"], ["int", "*/ $m"]), tmp_path / "one.c", 1)
    cb.export_c(passing(["interp(1 / 2, [0, 1], [0, 1])"], ["unused"]), tmp_path / "two.c", 1)
    (tmp_path / "both.c").write_text('#include "one.c"\n#include "two.c"\n')
    for compiler in (["cc", *STRICT], ["c++", *STRICT[1:], "-x", "c++"]):
        subprocess.run([*compiler, "-c", "both.c"], cwd=tmp_path, check=True)
    assert "interp(int" in (tmp_path / "one.h").read_text()
