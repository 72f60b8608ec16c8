"""Models under other programs' names: no part is left out in silence."""

import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from file_forms import cell, refused, table, write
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


@pytest.mark.parametrize("names", [{"B": "MB"}, {"E": "Mc"}])
def test_a_mix_of_comsols_forms_is_refused(load_mat, names):
    with refused("MA, MB and Mc"):
        load_mat(COMSOL | DIVIDED, **names)


def test_comsol_without_its_mass_is_refused(load_mat):
    with refused("MA, MB and Mc.*A='MA'"):
        load_mat({"MA": A, "MB": B, "C": C})
    with pytest.warns(cb.BilinearWarning, match="MA, MB and Mc"):
        assert load_mat({"MA": A, "MB": B, "C": C}, A="MA").E is None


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
    with refused("A1 would be ignored"):
        load_mat(SUM, N=["A2"])
    with pytest.warns(cb.BilinearWarning, match="A1 would be ignored"):
        assert_same_system(load_mat(SUM, A="A0", N=["A2"]), with_parameters(TERMS[1:2]))
    assert_same_system(load_mat(SUM, N=None), PLANT)


@pytest.mark.parametrize(
    ("name", "value"), [("E1", E), ("B1", B), ("C2", C), ("A3", np.eye(2)), ("Atop", A)]
)
def test_a_term_that_gets_no_input(load_mat, name, value):
    with refused("would be ignored"):
        load_mat(SUM | {name: value})
    with pytest.warns(cb.BilinearWarning, match=f"{name} would be ignored"):
        assert_same_system(load_mat(SUM | {name: value}, A="A0"), with_parameters(TERMS[:2]))


def test_terms_beside_a_plain_A_are_refused_with_a_call_that_works(load_mat):
    stored = {"A": A, "A1": TERMS[0], "B": B, "C": C, "D": D, "E": E}
    with refused("A1 would be ignored.*end the list N with 'A1'"):
        load_mat(stored)
    for taken_as_it_is in ({"A": "A"}, {"N": None}):
        assert_same_system(load_mat(stored, **taken_as_it_is), PLANT)
    for N in (["A1"], [None, None, "A1"]):
        assert_same_system(load_mat(stored, N=N), with_parameters(TERMS[:1]))


def test_numbers_from_one_may_be_several_models(load_mat):
    stored = {"A1": A, "E1": E, "A2": TERMS[0], "B": B, "C": C, "D": D}
    with pytest.raises(ValueError, match=r"several models \(A1, A2\)"):
        load_mat(stored)
    with pytest.warns(cb.BilinearWarning, match="A2 would be ignored"):
        assert_same_system(load_mat(stored, A="A1"), PLANT)


@pytest.mark.parametrize(
    ("name", "mass"), [("A_full", "E_full"), ("MA_1", "Mc_1"), ("S", "Mass_1")]
)
def test_a_likely_mass_beside_a_named_A_is_refused(load_mat, name, mass):
    with refused(f"{mass} would be ignored"):
        load_mat({name: A, mass: E, "B": B, "C": C}, A=name)


def test_a_named_A_keeps_the_plain_B_and_warns_of_its_own(load_mat):
    stored = {"A2": A, "B2": 2 * B, "B": B, "C": C, "D": D, "E": E}
    with pytest.warns(cb.BilinearWarning, match="B2 would be ignored"):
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
def test_what_a_numbered_model_leaves_out_is_refused(load_mat, name, value):
    stored = {"M_3": E, "D_3": TERMS[0], "K_3": TERMS[1], "B": B, "C": C, name: value}
    with refused(f"{name} would be ignored|several models"):
        load_mat(stored)


def test_the_thermal_block(data):
    stored, sys = (read(data / "thermal_block_7488.mat") for read in (scipy.io.loadmat, cb.load))
    x, u = np.random.default_rng(0).standard_normal(7488), np.array([0.7, 1, 2, 3, 4])
    force = stored["B"] @ u[:1] + sum(p * stored[f"A{k}"] @ x for k, p in enumerate([1, *u[1:]]))
    assert_close(stored["E"] @ sys.dynamics(0, x, u), force, 1e-9)
    assert sp.issparse(sys.A)


FAN = {"A": np.array([[-1.0, 0], [1, -2]]), "B": np.eye(2, 1), "C": np.eye(2)[1:]}
STRAYS = ["N_fan", "Nfan", "Nu", "N1_fan", "N_a", "N_q", "n_fan", "NN", "fan_N", "A_fan", "E_th"]


@pytest.mark.parametrize("name", STRAYS)
@pytest.mark.parametrize("other", [{}, {"N1": np.eye(2)}])
def test_a_stray_term_is_refused_by_its_name(load, name, other):
    with refused(name.replace("_", ".") + " would be ignored"):
        load(FAN | other | {name: np.diag([0, -3])})


@pytest.mark.parametrize("name", ["N_fan", "N1 (1)", "N - Copy", "Nu"])
def test_the_remedy_for_a_stray_file(tmp_path, name):
    for stem, X in (FAN | {name: np.diag([0, -3])}).items():
        (tmp_path / f"{stem}.csv").write_text(table(X))
    with refused(re.escape(name) + " would be ignored.*N="):
        cb.load(tmp_path)
    assert_close(cb.load(tmp_path, N=name).operating_point(1).outputs, [0.2], 1e-12)
    assert_close(cb.load(tmp_path, N=None).operating_point(1).outputs, [0.5], 1e-12)


def test_stray_terms_in_other_forms(load_mat):
    for value in (np.ones((2, 2, 3)), cell(np.eye(2)), np.ones((2, 4))):
        with refused("Ns would be ignored"):
            load_mat(FAN | {"Ns": value})
    with refused("N_fan would be ignored"):
        load_mat({"A": -1, "B": 1, "C": 1, "N_fan": -0.8})


@pytest.mark.parametrize("name", ["Ctrb", "nodes", "eigenvectors"])
def test_a_matrix_that_only_begins_like_a_term_is_mentioned(load_mat, name):
    with pytest.warns(cb.BilinearWarning, match=f"{name} is ignored"):
        load_mat(FAN | {name: np.eye(2), "Nsteps": 100, "Noise": np.ones(50)})
