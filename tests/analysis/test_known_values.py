import control as ct
import plants
import pytest
import scipy.io
from known_values import VALUES
from oracles import assert_close

import control_bilinear as cb

STATES = {("heat", 23): 529, ("heat", 50): 2500} | {k: k[1] for k in VALUES if k[0] == "rail"}
#: A dense solve of these takes 4 s or more, and ('rail', 1357, 1000) stands for them.
SPARSE_ONLY = {("heat", 50), ("rail", 1357, 1), ("rail", 5177, 1)}
ROWS = [
    pytest.param(
        solver,
        model,
        *row,
        id=f"{solver}-{model}-{row[0]}-{row[1]}",
        marks=[pytest.mark.slow] * (solver == "dense" and STATES.get(model, 0) > 1000),
    )
    for model, rows in VALUES.items()
    for row in rows
    for solver in ("dense", "sparse")
    if (model not in SPARSE_ONLY if solver == "dense" else STATES.get(model, 0) > 500)
]


@pytest.mark.parametrize(("solver", "model", "interval", "terms", "norm", "hsv"), ROWS)
def test_norms_and_hankel_values(request, solver, model, interval, terms, norm, hsv):
    name, *arguments = model
    if name == "rail":
        request.getfixturevalue("data")
    sys = getattr(plants if name == "rail" else cb.models, name)(*arguments)
    options, tol = {"terms": terms, "solver": solver}, 1e-7 if solver == "dense" else 1e-6
    assert cb.h2_norm(sys, interval, **options) == pytest.approx(norm, rel=tol)
    assert_close(cb.hankel_singular_values(sys, interval, **options)[: len(hsv)], hsv, 10 * tol)


@pytest.mark.slow
def test_large_heat_models():
    plate = cb.models.heat(200)
    assert cb.h2_norm(plate) == pytest.approx(0.1619255565, rel=1e-6)
    hsv = cb.hankel_singular_values(plate)
    assert_close(hsv[[0, 4, 9]], [3.803995e-2, 2.339052e-4, 1.000357e-5], 1e-5)


@pytest.mark.slow
def test_a_quarter_of_a_million_states():
    assert cb.h2_norm(cb.models.heat(500)) == pytest.approx(0.2164659283, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "norm"),
    [
        ("CDplayer", 1102128.907),
        ("iss", 0.01005723271),
        ("beam", 326.678252),
        ("building", 0.004530060518),
        ("heat-cont", 0.01126304423),
    ],
)
def test_slicot_benchmarks(data, name, norm):
    sys = cb.load(data / f"{name}.mat")
    stored = scipy.io.loadmat(data / f"{name}.mat", spmatrix=False)["hsv"].ravel()
    assert cb.h2_norm(sys) == pytest.approx(norm, rel=1e-7)
    assert_close(cb.hankel_singular_values(sys), stored, 1e-7)
    ours, theirs = cb.bilinear_reduce(sys, 4, "bt"), ct.balred(sys.linear_part(), 4)
    assert cb.h2_norm(ours - theirs) < 1e-6 * norm
