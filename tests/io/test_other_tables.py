"""Text files that hold something other than a plain matrix in the order of the states."""

import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from file_forms import table
from oracles import dense

import control_bilinear as cb

A = np.array([[-2, 1], [0.5, -3]])
LABELLED = ",air,wall\nair,-2,1\nwall,0.5,-3\n"


@pytest.fixture
def folder(tmp_path):
    def write(**texts):
        for name, text in ({"B_csv": "1\n0\n", "C_csv": "0,1\n"} | texts).items():
            (tmp_path / name.replace("_", ".")).write_text(text)
        return tmp_path

    return write


@pytest.mark.parametrize(
    ("texts", "place"),
    [
        ({"A_csv": ",wall,air\nair,1,-2\nwall,-3,0.5\n"}, "row labels of A"),
        ({"A_csv": "T;Wall;Air\n;(K);(K)\nair;1;-2\nwall;-3;0,5\n", "C_csv": "0;1"}, "of A"),
        ({"B_csv": ",heater\nwall,0\nair,1\n"}, "row labels of B"),
        ({"B_csv": "wall,air\n0,1\n"}, "column labels of B"),
        ({"B_csv": "0,wall\n1,air\n"}, "row labels of B"),
        ({"C_csv": "wall,air\n1,0\n"}, "column labels of C"),
        ({"E_csv": "wall,4,0\nair,0,2\n"}, "row labels of E"),
        ({"N1_csv": "wall,air\n1,0\n0,0\n"}, "column labels of N1"),
        ({"drift_csv": "wall,1\nair,0\n"}, "row labels of drift"),
        ({"B_csv": "fan,lamp\n1,0\n0,1\n", "D_csv": "lamp,fan\n1,0\n"}, "column labels of D"),
        ({"C_csv": "top,1,0\nend,0,1\n", "D_csv": "end,1\ntop,0\n"}, "row labels of D"),
    ],
)
def test_labels_that_disagree_warn(folder, texts, place):
    with pytest.warns(cb.BilinearWarning, match=f"{place} are in another order") as got:
        cb.load(folder(**{"A_csv": LABELLED} | texts))
    assert len(got) == 1


def test_signals_may_be_named_after_states_in_any_order(folder):
    B, C = ",wall,air\nair,0,1\nwall,1,0\n", ",air,wall\nwall,0,1\nair,1,0\n"
    np.testing.assert_equal(cb.load(folder(A_csv=LABELLED, B_csv=B, C_csv=C)).A, A)


@pytest.mark.parametrize("text", [",heater\n0,5\n1,7\n", '"","V1"\n"1",5\n"2",7\n'])
def test_an_unnamed_index_is_no_input(folder, text):
    np.testing.assert_equal(cb.load(folder(A_csv=table(A), B_csv=text)).B, [[5], [7]])


@pytest.mark.parametrize("text", [",heater\n1,0\n0,1\n", ",0\n1,0\n0,1\n"])
def test_an_index_out_of_order_warns(folder, text):
    with pytest.warns(cb.BilinearWarning, match="labels 1, 0 are out of order"):
        cb.load(folder(A_csv=table(A), B_csv=text))


@pytest.mark.parametrize("name", ["A.rua", "A.txt", "A.mtx", "A.RB", "E.rua", "E.hb"])
def test_harwell_boeing_is_named_with_a_call_that_works(folder, name):
    path = folder(**{"A_csv": table(A)} if name[0] == "E" else {}) / name
    scipy.io.hb_write(path, sp.csc_array(A))
    for given in (path.parent, path):
        with pytest.raises(ValueError, match=r"Harwell-Boeing.*scipy.io.hb_read\(file\)"):
            cb.load(given)
    sys = cb.load(path.parent, **{name[0]: scipy.io.hb_read(path)})
    np.testing.assert_equal(dense(getattr(sys, name[0])), A)


def test_scipy_is_not_advised_for_a_form_that_it_does_not_read(folder):
    scipy.io.hb_write(path := folder() / "A.rsa", sp.csc_array(np.tril(A)))
    path.write_text(path.read_text().replace("RUA", "RSA"))
    with pytest.raises(ValueError, match="Harwell-Boeing format. Export it as Matrix Market"):
        cb.load(path.parent)


def test_a_file_that_is_not_read_warns_unless_it_has_a_twin(folder):
    with pytest.warns(cb.BilinearWarning, match="E is ignored") as got:
        cb.load(folder(A_csv=table(A), A_rua="", A_xlsx="", E_xlsx=""))
    assert len(got) == 1


def advised(message, file):
    """The matrix that the code in a message gives."""
    load, build = re.search(r"let T = (.*), and pass (.*) in its place", str(message)).groups()
    names = {"numpy": np, "scipy": scipy, "file": file}
    return eval(build, names | {"T": eval(load, names)})


@pytest.mark.parametrize(
    "text",
    [
        "1 1 -2\n1 2 1\n2 1 0.5\n2 2 -3\n",
        "0,0,-2\n1,0,0.5\n0,1,1\n1,1,-3\n",
        "row;column;value\n1;1;-2\n1;2;1\n2;1;0.5\n2;2;-3\n",
        ",i,j,value\n0,1,1,-2\n1,1,2,1\n2,2,1,0.5\n3,2,2,-3\n",
        "2 2 4\n1 1 -2\n1 2 1\n2 1 0.5\n2 2 -3\n",
        "1\t1\t-1\n1\t1\t-1\n1\t2\t1\n2\t1\t0.5\n2\t2\t-3\n",
    ],
)
def test_triplets_are_named_with_a_call_that_works(folder, text):
    path = folder(A_txt=text, C_csv="0 1")
    with pytest.raises(ValueError, match="A.txt lists triplets") as caught:
        cb.load(path)
    np.testing.assert_equal(dense(cb.load(path, A=advised(caught.value, path / "A.txt")).A), A)


@pytest.mark.parametrize(
    "text", ["1 1 -2\n2 2 -3\n3 3 -4", "0 0 -2\n1 1 -3\n2 2 -4", "2 2 -4\n0 0 -2\n1 1 -3"]
)
def test_three_triplets_warn(folder, text):
    path = folder(A_txt=text, B_csv="1\n1\n1", C_csv="1,1,1")
    with pytest.warns(cb.BilinearWarning, match="read as a dense matrix.*triplets") as got:
        np.testing.assert_equal(cb.load(path).A, np.loadtxt(path / "A.txt"))
    sys = cb.load(path, A=advised(got[0].message, path / "A.txt"))
    np.testing.assert_equal(dense(sys.A), np.diag([-2, -3, -4]))


def test_three_triplets_for_two_states(folder):
    path = folder(A_txt="1 1 -2\n1 2 1\n2 2 -3")
    with pytest.raises(ValueError, match="expected 3 rows. If A.txt lists triplets") as caught:
        cb.load(path)
    sys = cb.load(path, A=sp.csc_array(advised(caught.value, path / "A.txt")))
    np.testing.assert_equal(dense(sys.A), np.triu(A))


@pytest.mark.parametrize(
    "texts",
    [
        {"A_csv": "1 1 -2\n2 2 -3\n3 3 0"},
        {"A_csv": "value,col,row\n-2.5,1,1\n-3,2,2\n-4,3,3"},
        {"E_csv": "1 1 2\n2 3 3\n3 2 5"},
        {"C_csv": "1 1 0.5\n1 2 0.5"},
    ],
)
def test_other_triplets_that_fit_warn(folder, texts):
    plain = {"A_csv": table(-np.eye(3)), "B_csv": "1\n1\n1", "C_csv": "1,1,1"}
    with pytest.warns(cb.BilinearWarning, match=f"{min(texts)[0]}.csv lists triplets"):
        cb.load(folder(**plain | texts))


def test_small_whole_numbers_are_no_triplets(folder):
    texts = {"A_csv": "-2 1 0\n1 -2 1\n0 1 -2", "E_csv": "2 1 1\n1 2 1\n1 1 2"}
    sys = cb.load(folder(**texts, B_csv="1 0 0\n0 1 0\n0 0 1", C_csv="1 1 1\n3 2 1"))
    np.testing.assert_equal(sys.C, [[1, 1, 1], [3, 2, 1]])
