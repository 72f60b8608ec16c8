"""Folders as the benchmark collections and spreadsheets have them."""

import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from file_forms import table, text_folder
from oracles import assert_same_system, changed, dense, pair
from plants import random_plant

import control_bilinear as cb

PLANT = random_plant(3, 1, 2, mass=True)
MATRICES = {name: getattr(PLANT, name) for name in "ABCE"} | {"N": PLANT.N[0]}
BANNER = "%%MatrixMarket matrix "


def market(folder, pattern, matrices=MATRICES):
    for name, M in matrices.items():
        with (folder / pattern.format(name)).open("wb") as file:
            scipy.io.mmwrite(file, sp.coo_array(M), precision=17)
    return folder


@pytest.fixture
def load(tmp_path):
    """Load the pair of states with some files replaced."""

    def run(**texts):
        text_folder(tmp_path, pair(), ".csv", table)
        for name, text in texts.items():
            (tmp_path / f"{name}.csv").unlink(missing_ok=True)
            suffix = ".mtx" if text.startswith(BANNER) else ".csv"
            (tmp_path / (name + suffix)).write_bytes(text.encode())
        return cb.load(tmp_path)

    return run


@pytest.mark.parametrize("pattern", ["filter.{}", "filter_{}.mtx", "{}25.mtx", "{}_25.MTX"])
def test_names_of_the_collections(tmp_path, pattern):
    assert_same_system(cb.load(market(tmp_path, pattern)), PLANT)


def test_a_stem_or_a_number_picks_one_model(tmp_path):
    other = MATRICES | {"N": 2 * PLANT.N[0], "D": np.ones((2, 1))}
    market(market(tmp_path, "filter.{}"), "gyro.{}", other)
    (tmp_path / "filter.C.names").write_text("left\nright\n")
    assert_same_system(sys := cb.load(tmp_path / "filter"), PLANT)
    assert sys.name == "filter"
    with pytest.raises(FileNotFoundError, match="filt'"):
        cb.load(tmp_path / "filt")
    (numbered := tmp_path / "numbered").mkdir()
    market(market(numbered, "{}25.mtx"), "{}50.mtx", other)
    with pytest.raises(ValueError, match=r"several models \(A25, A50\)"):
        cb.load(numbered)
    for name in ("A25", "A25.mtx"):
        assert_same_system(cb.load(numbered, A=name), PLANT)


def test_upper_case_gzip(tmp_path):
    for path in list(market(tmp_path, "{}").iterdir()):
        path.write_bytes(gzip.compress(path.read_bytes()))
        path.rename(f"{path}.MTX.GZ")
    assert_same_system(cb.load(tmp_path), PLANT)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "bsr"])
def test_files_of_save_npz(tmp_path, layout):
    for name in "ANEB":
        sp.save_npz(tmp_path / name, sp.coo_array(MATRICES[name]).asformat(layout))
    np.save(tmp_path / "C", PLANT.C)
    assert_same_system(sys := cb.load(tmp_path), PLANT)
    assert sp.issparse(sys.A)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("M", BANNER + "array real general\n2 2\n1\n0\n0\n2\n"),
        ("H", "1 0 0 0\n0 0 0 1"),
        ("dt", "0.1"),
        ("E", "2.5"),
    ],
)
def test_files_that_would_not_be_used_are_refused(load, name, text):
    with pytest.raises(ValueError, match=f"variable {name} would be ignored"):
        load(**{name: text})


def test_other_files_are_left_alone(load):
    assert_same_system(load(log="1,2\n3", K="1,5", n="2", notes="x"), pair())


def test_very_many_inputs_are_refused_from_the_shape(load):
    with pytest.raises(ValueError, match="B has 200000 columns"):
        load(B=BANNER + "coordinate real general\n2 200000 1\n1 1 1\n", N1="0", D="0")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "coordinate real symmetric\n2 2 4\n1 1 -1\n2 1 .5\n1 2 .5\n2 2 -2",
            [[-1, 0.5], [0.5, -2]],
        ),
        ("coordinate real symmetric\n2 2 2\n1 1 -1\n1 2 .5\n", [[-1, 0.5], [0.5, 0]]),
        ("coordinate integer skew-symmetric\n2 2 1\n2 1 3\n", [[0, -3], [3, 0]]),
        ("coordinate pattern general\r\n%\r\n2 2 1\r\n2 1\r\n", [[0, 0], [1, 0]]),
        ("coordinate real general\n2 2 2\n1 1 1.5-103\n2 1 +2,5\n", [[1.5e-103, 0], [2.5, 0]]),
        ("coordinate real general\n2 2 0\n", [[0, 0], [0, 0]]),
        ("array real symmetric\n2 2\n1\n2\n3\n", [[1, 2], [2, 3]]),
        ("array real symmetric\n2 2\n1\n2\n2\n3\n", [[1, 2], [2, 3]]),
        ("array real skew-symmetric\n2 2\n4\n", [[0, -4], [4, 0]]),
        ("array real general\n2 2\n1 2\n3 4\n", [[1, 3], [2, 4]]),
    ],
)
def test_matrix_market_forms(load, text, expected):
    np.testing.assert_equal(dense(load(A=BANNER + text).A), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("symmetric\n2 2 2\n2 1 1\n1 2 5\n", "two triangles that differ"),
        ("skew-symmetric\n2 2 2\n1 1 1\n2 1 5\n", "skew-symmetric but has a diagonal"),
        *(
            (f"general\n2 2 2\n2 2 1\n{line}\n", "damaged")
            for line in (
                "1 1 1e",
                "1 1 1-2",
                "1 1 1.2.3",
                "1 1.5 2",
                "1 1 1 7",
                "1 1 2e3+",
                "3 1 1",
            )
        ),
    ],
)
def test_matrix_market_faults(load, text, message):
    with pytest.raises(ValueError, match=f"A.mtx.*{message}"):
        load(A=f"{BANNER}coordinate real {text}")


def test_abaqus_is_named(tmp_path):
    (path := tmp_path / "job_STIF1.mtx").write_text("1,1, 1,1,  2.1e+09\n2,1, 1,1, -1.0e+09\n")
    for given, overrides in ((path, {}), (tmp_path, {}), (tmp_path, {"A": path.name})):
        with pytest.raises(ValueError, match="Abaqus"):
            cb.load(given, **overrides)


def test_the_shape_settles_a_comma(load):
    sys = load(
        A=BANNER + "array real general\n2 2\n-1\n0\n0\n-2\n",
        B="1\n0",
        C="0,1",
        D="0",
        E="1 0\n0 1",
        N1="0 0\n1 0",
    )
    assert_same_system(sys, changed(pair(), C=[0, 1]))


@pytest.mark.parametrize(
    "text",
    [
        "-1,0,upper tank\n0,-2,lower\n",
        'x1,x2,remark\n-1,0,"fast, hot"\n0,-2,\n',
        "-1;0\n0;-2,0;slow",
    ],
)
def test_a_last_column_of_remarks(load, text):
    assert_same_system(load(A=text), pair())


@pytest.mark.parametrize("cell", ["NaN", "#REF!", "Err:502", "1.5 kg"])
def test_a_last_column_of_failures_is_no_remark(load, cell):
    with pytest.raises(ValueError, match="B.csv.*no number"):
        load(B=f"1.0,{cell}\n0.0,{cell}\n")


@pytest.mark.parametrize("text", ["x2,x1\n-1,0\n0,-2\n", "x2,-1,0\nx1,0,-2\n"])
def test_labels_out_of_order_beside_files_without_any_are_refused(load, text):
    with pytest.raises(ValueError, match="of A do not count upwards"):
        load(A=text)
