"""Text files that hold something other than a plain matrix in the order of the states."""

import re

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from file_forms import table
from oracles import assert_close, dense
from plants import random_plant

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


LABELS = {"A_csv": LABELLED, "B_csv": "air,1\nwall,0\n", "C_csv": "air,wall\n0,1\n"}
TWO_BY_TWO = {"B_csv": "fan,lamp\n1,0\n0,1\n", "C_csv": "top,1,0\nend,0,1\n"}


@pytest.mark.parametrize(
    ("texts", "name", "expected"),
    [
        ({"A_csv": ",air,wall\nwall,0.5,-3\nair,-2,1\n"}, "A", A),
        ({"B_csv": ",heater\nwall,0\nair,1\n"}, "B", [[1], [0]]),
        ({"B_csv": "wall,air\n0,1\n"}, "B", [[1], [0]]),
        ({"B_csv": "0,wall\n1,air\n"}, "B", [[1], [0]]),
        ({"C_csv": " Wall, AIR\n(K),(K)\n1,0\n"}, "C", [[0, 1]]),
        ({"C_csv": "# wall,air\n1,0\n"}, "C", [[0, 1]]),
        ({"C_csv": '"wall","air"\n"y",1,0\n'}, "C", [[0, 1]]),
        ({"E_csv": ",wall,air\nwall,4,1\nair,0,2\n"}, "E", [[2, 0], [1, 4]]),
        ({"N1_csv": ",wall,air\nair,1,0\nwall,0,0\n"}, "N", [[[0, 1], [0, 0]]]),
        ({"drift_csv": "wall,1\nair,0\n"}, "drift", [0, 1]),
        (TWO_BY_TWO | {"D_csv": ",lamp,fan\nend,1,2\ntop,3,4\n"}, "D", [[4, 3], [2, 1]]),
    ],
)
def test_tables_are_matched_by_their_labels(folder, texts, name, expected):
    sys = cb.load(folder(**LABELS | texts))
    np.testing.assert_equal(np.array(getattr(sys, name)), expected)
    assert sys.state_labels == ["air", "wall"]


def test_labels_become_names(folder):
    texts = {"A_csv": "hot,cold\n-1,0\n1,-2\n", "C_csv": "name,cold,hot\nT.out,1,0\n"}
    sys = cb.load(folder(**texts, B_csv="Input matrix\nheat\n[W]\n1\n0\n"))
    assert sys.operating_point(1).outputs == 0.5
    assert (sys.state_labels, sys.input_labels) == (["hot", "cold"], ["heat"])
    assert sys.output_labels == ["T_out"]
    assert cb.load(folder(**texts), outputs="y").output_labels == ["y"]


@pytest.mark.parametrize(
    "texts",
    [
        {"A_csv": ",wall,air\nair,1,-2\nwall,-3,0.5\n", "B_csv": "1\n0\n"},
        {"E_csv": "wall,4,0\nair,0,2\n"},
        {"N1_csv": ",wall,air\n0,1,0\n1,0,0\n"},
        {"C_csv": "wall [K],air [K]\n1,0\n"},
        {"C_csv": "wall,aer\n1,0\n"},
        {"C_csv": "# wall air\n1 0\n"},
        {"B_csv": "dwall/dt,0\ndair/dt,1\n"},
        {"B_csv": "u2,u1\n1,0\n0,1\n", "N1_csv": "1,0\n0,0", "N2_csv": "0,0\n0,1"},
    ],
)
def test_labels_that_leave_the_order_in_doubt_are_refused(folder, texts):
    with pytest.raises(ValueError, match="same labels, or put them in one order"):
        cb.load(folder(**LABELS | texts))


@pytest.mark.parametrize("seed", range(60))
def test_labelled_folders_as_they_are_saved(tmp_path, seed):
    """Each table has its own order. With all labels it is read, and with fewer never misread."""
    rng, plant = np.random.default_rng(seed), random_plant(3, 2, 2, mass=True)
    x, u, y = ["Kühler", "T case", "die"], ["heat", "fan"], ["top", "ΔT" if seed % 2 else "end"]
    style = [{"sep": ","}, {"sep": ";", "decimal": ","}, {"sep": "\t"}][seed % 3]
    style |= {"quoting": int(rng.integers(2)), "lineterminator": rng.choice(["\n", "\r\n"]).item()}
    style["encoding"] = rng.choice(["utf-8", "utf-8-sig", "utf-16" if seed % 2 else "cp1252"])
    axes = {"A": (x, x), "E": (x, x), "B": (x, u), "C": (y, x), "D": (y, u)}
    bare = rng.choice(list("BCDE")) if seed >= 40 else None
    for name, (rows, columns) in axes.items():
        frame = pd.DataFrame(getattr(plant, name), rows, columns).rename_axis(rng.choice(["", "k"]))
        frame = frame.sample(frac=1, axis=1, random_state=rng)
        frame = frame.sample(frac=1, random_state=rng) if bare is None else frame
        if name == "A" and bare:
            frame = frame[x]
        frame.to_csv(tmp_path / f"{name}.csv", index=name != bare, **style)
    try:
        sys = cb.load(tmp_path)
    except ValueError as error:
        assert bare and "same labels" in str(error)
    else:
        order = [sys.output_index[k] for k in y], [sys.input_index[k] for k in u]
        assert_close(sys[order].linear_part()(1j), plant.linear_part()(1j), 1e-12)


def test_signals_may_be_named_after_states_in_any_order(folder):
    B, C = ",wall,air\nair,0,1\nwall,1,0\n", ",air,wall\nwall,0,1\nair,1,0\n"
    np.testing.assert_equal(cb.load(folder(A_csv=LABELLED, B_csv=B, C_csv=C)).A, A)


@pytest.mark.parametrize("text", [",heater\n0,5\n1,7\n", '"","V1"\n"1",5\n"2",7\n'])
def test_an_unnamed_index_is_no_input(folder, text):
    np.testing.assert_equal(cb.load(folder(A_csv=table(A), B_csv=text)).B, [[5], [7]])


@pytest.mark.parametrize("text", [",heater\n1,0\n0,1\n", ",0\n1,0\n0,1\n"])
def test_an_index_out_of_order_is_refused(folder, text):
    with pytest.raises(ValueError, match="rows of B do not count upwards"):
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


def test_a_file_that_is_not_read_is_refused_unless_it_has_a_twin(folder):
    np.testing.assert_equal(cb.load(folder(A_csv=table(A), A_rua="", A_xlsx="")).A, A)
    with pytest.raises(ValueError, match="E would be ignored"):
        cb.load(folder(E_xlsx=""))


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
def test_three_triplets_are_refused(folder, text):
    path = folder(A_txt=text, B_csv="1\n1\n1", C_csv="1,1,1")
    with pytest.raises(ValueError, match="a dense matrix, pass A='A'.*triplets") as caught:
        cb.load(path)
    np.testing.assert_equal(cb.load(path, A="A").A, np.loadtxt(path / "A.txt"))
    sys = cb.load(path, A=advised(caught.value, path / "A.txt"))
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
def test_other_triplets_that_fit_are_refused(folder, texts):
    plain = {"A_csv": table(-np.eye(3)), "B_csv": "1\n1\n1", "C_csv": "1,1,1"}
    with pytest.raises(ValueError, match=f"{min(texts)[0]}.csv lists triplets"):
        cb.load(folder(**plain | texts))


def test_small_whole_numbers_are_no_triplets(folder):
    texts = {"A_csv": "-2 1 0\n1 -2 1\n0 1 -2", "E_csv": "2 1 1\n1 2 1\n1 1 2"}
    sys = cb.load(folder(**texts, B_csv="1 0 0\n0 1 0\n0 0 1", C_csv="1 1 1\n3 2 1"))
    np.testing.assert_equal(sys.C, [[1, 1, 1], [3, 2, 1]])
