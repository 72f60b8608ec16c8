"""Models under other programs' names: no part is left out without a warning."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from file_forms import table, write
from oracles import assert_close, assert_same_system, changed
from plants import random_plant

import control_bilinear as cb

PLANT = changed(random_plant(4, 2, 3, mass=True), N=None)
A, B, C, D, E = (getattr(PLANT, name) for name in "ABCDE")
TERMS = np.random.default_rng(0).standard_normal((12, 4, 4))
COMSOL = {"Mc": E, "MA": A, "MB": B, "C": C, "D": D}
DIVIDED = {"A": np.linalg.solve(E, A), "B": np.linalg.solve(E, B)}
SUM = {"E": E, "A0": A, "A1": TERMS[0], "A2": TERMS[1], "B": B, "C": C, "D": D}


@pytest.fixture(params=["mat", "npz", "struct", "folder"])
def load(request, tmp_path):
    def run(variables, **overrides):
        if request.param == "folder":
            for path in tmp_path.iterdir():
                path.unlink()
            for name, X in variables.items():
                (tmp_path / f"part_{name}.csv").write_text(table(np.atleast_2d(X)))
            named = {k: f"part.{v}" for k, v in overrides.items() if k in "AK" and v}
            return cb.load(tmp_path, **overrides | named)
        if request.param == "struct":
            named = {k: f"sys.{v}" for k, v in overrides.items() if k in "AK" and v}
            return cb.load(write(tmp_path / "m.mat", {"sys": variables}), **overrides | named)
        return cb.load(write(tmp_path / f"m.{request.param}", variables), **overrides)

    return run


@pytest.fixture
def load_mat(tmp_path):
    return lambda variables, **given: cb.load(write(tmp_path / "m.mat", variables), **given)


def with_parameters(terms, N=(None, None)):
    B_wide, D_wide = (np.hstack([X, np.zeros((len(X), len(terms)))]) for X in (B, D))
    return cb.BilinearSS(A, [*N, *terms], B_wide, C, D_wide, E=E)


@pytest.mark.parametrize("names", [{}, {"A": "MA"}, {"A": "MA", "B": "MB"}])
def test_comsol(load, names):
    assert_same_system(load(COMSOL, **names), PLANT)


def test_the_poles_of_a_comsol_model(load_mat):
    stored = {"Mc": sp.diags_array([2.0, 4]), "MA": sp.csc_array([[-2.0, 1], [1, -2]])}
    sys = load_mat(stored | {"MB": [[1], [0]], "C": [0, 1], "D": 0, "x0": [0, 0]})
    assert_close(np.sort(sys.linear_part().poles()), np.sort(np.roots([8, 12, 3])), 1e-12)


def test_both_forms_of_comsol(load):
    assert_same_system(load(COMSOL | DIVIDED), changed(PLANT, E=None, **DIVIDED))
    assert_same_system(load(COMSOL | DIVIDED, A="MA", B="MB"), PLANT)
    assert_same_system(load(COMSOL | DIVIDED, A="MA"), PLANT)


@pytest.mark.parametrize("names", [{"B": "MB"}, {"E": "Mc"}, {"A": "MA", "B": "B"}])
def test_a_mix_of_comsols_forms_warns(load_mat, names):
    with pytest.warns(cb.BilinearWarning, match="MA, MB and Mc"):
        load_mat(COMSOL | DIVIDED, **names)


def test_comsol_without_its_mass_warns(load_mat):
    with pytest.warns(cb.BilinearWarning, match="MA, MB and Mc"):
        load_mat({"MA": A, "MB": B, "C": C})


@pytest.mark.parametrize("names", [{}, {"A": "A0"}, {"A": "A0", "N": ["A1", "A2", "A3"]}])
def test_each_parameter_gets_an_input(load, names):
    assert_same_system(sys := load(SUM | {"A3": TERMS[2]}, **names), with_parameters(TERMS[:3]))
    assert sys.input_labels == ["u[0]", "u[1]", "A1", "A2", "A3"]


def test_parameters_go_by_their_numbers(load_mat):
    terms = {f"A_{k}": X for k, X in enumerate([A, *TERMS])}
    stored = dict(sorted(terms.items())) | {"B": B, "C": C, "D": D, "E": E}
    assert_same_system(load_mat(stored), with_parameters(TERMS))


@pytest.mark.parametrize("first", [0, 1])
def test_parameters_beside_bilinear_terms(load_mat, first):
    N = {f"N{k}": X for k, X in enumerate(TERMS[2:4], first)}
    assert_same_system(load_mat(SUM | N), with_parameters(TERMS[:2], TERMS[2:4]))


def test_some_of_the_parameters(load_mat):
    with pytest.warns(cb.BilinearWarning, match="A1 is ignored"):
        assert_same_system(load_mat(SUM, N=["A2"]), with_parameters(TERMS[1:2]))
    assert_same_system(load_mat(SUM, N=None), PLANT)


@pytest.mark.parametrize(
    ("name", "value"), [("E1", E), ("B1", B), ("C2", C), ("A3", np.eye(2)), ("Atop", A)]
)
def test_a_term_that_gets_no_input_warns(load_mat, name, value):
    with pytest.warns(cb.BilinearWarning, match=f"{name} is ignored"):
        assert_same_system(load_mat(SUM | {name: value}, A="A0"), with_parameters(TERMS[:2]))


def test_terms_beside_a_plain_A_warn_with_a_call_that_works(load_mat):
    stored = {"A": A, "A1": TERMS[0], "B": B, "C": C, "D": D, "E": E}
    with pytest.warns(cb.BilinearWarning, match="A1 is ignored.*end the list N with 'A1'"):
        assert_same_system(load_mat(stored), PLANT)
    for N in (["A1"], [None, None, "A1"]):
        assert_same_system(load_mat(stored, N=N), with_parameters(TERMS[:1]))


def test_numbers_from_one_may_be_several_models(load_mat):
    stored = {"A1": A, "E1": E, "A2": TERMS[0], "B": B, "C": C, "D": D}
    with pytest.raises(ValueError, match=r"several models \(A1, A2\)"):
        load_mat(stored)
    with pytest.warns(cb.BilinearWarning, match="A2 is ignored"):
        assert_same_system(load_mat(stored, A="A1"), PLANT)


@pytest.mark.parametrize(("name", "mass"), [("A_full", "E_full"), ("ma", "mc"), ("S", "Mass_1")])
def test_a_likely_mass_beside_a_named_A_warns(load_mat, name, mass):
    with pytest.warns(cb.BilinearWarning, match=f"{mass} is ignored"):
        load_mat({name: A, mass: E, "B": B, "C": C}, A=name)


def test_a_named_A_keeps_the_plain_B_and_warns_of_its_own(load_mat):
    stored = {"A2": A, "B2": 2 * B, "B": B, "C": C, "D": D, "E": E}
    with pytest.warns(cb.BilinearWarning, match="B2 is ignored"):
        assert_same_system(load_mat(stored, A="A2"), PLANT)


@pytest.mark.parametrize("number", ["_3", "12"])
def test_numbered_matrices_with_a_plain_B_and_C(load, number):
    M, damping, K = TERMS[:3]
    stored = {f"M{number}": M, f"D{number}": damping, f"K{number}": K, "B": B, "C": C}
    expected = C @ np.linalg.solve(K + 2j * damping - 4 * M, B)
    for names in ({}, {"K": f"K{number}", "M": f"M{number}"}):
        assert_close(load(stored, **names).linear_part()(2j), expected, 1e-10)
    stored = {f"A{number}": A, f"E{number}": E, f"N{number}": np.hstack(TERMS[:2])}
    assert_same_system(load(stored | {"B": B, "C": C, "D": D}), changed(PLANT, N=TERMS[:2]))


@pytest.mark.parametrize(("name", "value"), [("K_4", A), ("D", np.ones((3, 2)))])
def test_what_a_numbered_model_leaves_out_warns(load_mat, name, value):
    stored = {"M_3": E, "D_3": TERMS[0], "K_3": TERMS[1], "B": B, "C": C, name: value}
    with pytest.warns(cb.BilinearWarning, match=f"{name} is ignored"):
        load_mat(stored, K="K_3")


def test_the_thermal_block(data):
    stored, sys = (read(data / "thermal_block_7488.mat") for read in (scipy.io.loadmat, cb.load))
    x, u = np.random.default_rng(0).standard_normal(7488), np.array([0.7, 1, 2, 3, 4])
    force = stored["B"] @ u[:1] + sum(p * stored[f"A{k}"] @ x for k, p in enumerate([1, *u[1:]]))
    assert_close(stored["E"] @ sys.dynamics(0, x, u), force, 1e-9)
    assert sp.issparse(sys.A)
