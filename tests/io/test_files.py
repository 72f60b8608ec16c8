import gzip
import io
import json
import os
import pickle
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from file_forms import cell, table, text_folder, write, write_version_73
from oracles import assert_same_report, assert_same_system, changed, pair
from plants import random_plant

import control_bilinear as cb

PLANT = changed(random_plant(4, mass=True, outputs=3), D=np.arange(6).reshape(3, 2))
MATRICES = {name: getattr(PLANT, name) for name in "ABCDE"}
SUFFIXES = [".mat", ".npz"]


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    "couplings",
    [
        {"N": np.array(PLANT.N)},
        {"N": np.dstack(PLANT.N)},
        {"N": np.hstack(PLANT.N)},
        {"N": np.vstack(PLANT.N)},
        {"N1": PLANT.N[0], "N2": PLANT.N[1], "n": 4},
        {"N_0": PLANT.N[0], "N_1": PLANT.N[1]},
    ],
)
@pytest.mark.parametrize("case", [str.lower, str])
def test_forms_of_N(tmp_path, suffix, couplings, case):
    variables = {case(name): M for name, M in (MATRICES | couplings).items()}
    assert_same_system(cb.load(write(tmp_path / f"m{suffix}", variables)), PLANT)


def test_cells_structs_and_sparse_matrices(tmp_path):
    variables = MATRICES | {"A": sp.csc_array(PLANT.A), "N": cell(*map(sp.csc_array, PLANT.N))}
    for stored in (variables, {"sys": variables, "note": "text"}):
        sys = cb.load(write(tmp_path / "m.mat", stored))
        assert_same_system(sys, PLANT)
        assert sp.issparse(sys.A)
    with pytest.raises(ValueError, match="several models"):
        cb.load(write(tmp_path / "m.mat", {"one": variables, "two": variables}))
    assert_same_system(cb.load(tmp_path / "m.mat", A="two.A"), PLANT)


def test_version_4_and_gzipped_text(tmp_path):
    scipy.io.savemat(tmp_path / "m.mat", MATRICES | {"N": np.hstack(PLANT.N)}, format="4")
    assert_same_system(cb.load(tmp_path / "m.mat"), PLANT)
    text_folder(tmp_path, PLANT, ".csv.gz", lambda M: gzip.compress(table(M).encode()))
    assert_same_system(cb.load(tmp_path), PLANT)


def test_integers_and_no_N(tmp_path):
    sys = cb.load(
        write(tmp_path / "m.mat", {"A": np.int8(-2), "B": np.uint8(200), "C": np.uint8(1)})
    )
    assert cb.h2_norm(sys) == pytest.approx(100)


def test_overrides(tmp_path):
    path = write(
        tmp_path / "m.mat", {"A": pair().A, "N": pair().N[0], "B": pair().B, "out": [1, 1]}
    )
    with pytest.raises(ValueError, match="no C.*variables found are: A, N, B, out"):
        cb.load(path)
    for C in ("out", [1, 1]):
        assert_same_system(cb.load(path, C=C), pair())


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"a": 2 * PLANT.A}, "both A and a"),
        ({"N": np.array(PLANT.N), "N1": PLANT.A}, "both N and N1"),
        ({"N1": PLANT.A, "N3": PLANT.A}, "N1, N3, but B has 2 columns"),
    ],
)
def test_ambiguous_files(tmp_path, extra, message):
    with pytest.raises(ValueError, match=message):
        cb.load(write(tmp_path / "m.mat", MATRICES | extra))


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"M": 2 * np.eye(2)}, "mass matrix"),
        ({"Ts": 0.1}, "discrete-time"),
        ({"N": np.ones((2, 2, 2))}, "axis"),
    ],
)
def test_doubtful_files_are_refused(tmp_path, extra, message):
    with pytest.raises(ValueError, match=message):
        cb.load(
            write(tmp_path / "m.mat", {"A": -np.eye(2), "B": np.eye(2), "C": np.eye(2)} | extra)
        )


def test_version_73(tmp_path):
    N = [sp.csc_array(PLANT.N[0]), sp.csc_array((4, 4))]
    variables = MATRICES | {"A": sp.csc_array(PLANT.A), "B": sp.csc_array(PLANT.B), "N": N}
    for stored in (variables, {"sys": variables}):
        assert_same_system(
            cb.load(write_version_73(tmp_path / "m.mat", stored)), changed(PLANT, N=N)
        )
    pages = MATRICES | {"N": np.dstack(PLANT.N)}
    assert_same_system(cb.load(write_version_73(tmp_path / "m.mat", pages)), PLANT)


def comma(value):
    return repr(value).replace(".", ",")


DIALECTS = {
    "plain": table,
    "semicolons": lambda M: table(M, ";"),
    "decimal commas": lambda M: table(M, ";", comma),
    "tabs and decimal commas": lambda M: table(M, "\t", comma),
    "quoted decimal commas": lambda M: table(M, ",", lambda v: f'"{comma(v)}"'),
    "spaces": lambda M: table(M, "   ", lambda v: f"{v: .17e}"),
    "byte-order mark": lambda M: "\ufeff" + table(M).replace("\n", "\r\n"),
    "UTF-16": lambda M: table(M, "\t").encode("utf-16"),
    "blank lines": lambda M: "\n" + table(M).replace("\n", "\n\n") + ",,\n",
    "trailing separators": lambda M: table(M).replace("\n", ",\n"),
    "Fortran": lambda M: table(M, ",", lambda v: f"{v:.17E}".replace("E", "D")),
    "header": lambda M: ",".join(f"x{k}" for k in range(M.shape[1])) + "\n" + table(M),
    "numbered header": lambda M: ",".join(map(str, range(M.shape[1]))) + "\n" + table(M),
    "comments": lambda M: "# exported\n" + table(M),
    "Excel's hint": lambda M: "sep=;\n" + table(M, ";", comma),
}


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("sys", [PLANT, random_plant(2, 1, 1)], ids=["wide", "one column"])
def test_csv_dialects(tmp_path, dialect, sys):
    assert_same_system(cb.load(text_folder(tmp_path, sys, ".csv", DIALECTS[dialect])), sys)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("-1.0,0.5\n0.5\n", "line 2"),
        ("-1,0\n0,#REF!\n", "no number"),
        ("-1,,0\n0,1,2\n", "empty"),
        ("", "no numbers"),
    ],
)
def test_damaged_tables(tmp_path, text, message):
    text_folder(tmp_path, pair(), ".csv", table)
    (tmp_path / "A.csv").write_text(text)
    with pytest.raises(ValueError, match=f"A.csv.*{message}"):
        cb.load(tmp_path)


@pytest.mark.parametrize("form", [np.array, sp.coo_array])
@pytest.mark.parametrize("exponent", ["e", "D"])
def test_matrix_market(tmp_path, form, exponent):
    def render(M):
        scipy.io.mmwrite(file := io.BytesIO(), form(M), precision=17)
        banner, body = file.getvalue().decode().split("\n", 1)
        return f"{banner}\n{body.lower().replace('e', exponent)}"

    sys = changed(PLANT, A=1500 * PLANT.A, E=PLANT.E + PLANT.E.T)
    assert_same_system(cb.load(text_folder(tmp_path, sys, ".mtx", render)), sys)
    (tmp_path / "A.mtx").write_text(render(sys.A).rsplit("\n", 3)[0])
    with pytest.raises(ValueError, match="A.mtx.*cut short"):
        cb.load(tmp_path)


@pytest.mark.parametrize("kind", [".mat", ".npz", "7.3"])
def test_every_cut_is_refused(tmp_path, kind):
    path = tmp_path / ("m.npz" if kind == ".npz" else "m.mat")
    if kind == "7.3":
        write_version_73(path, MATRICES)
    else:
        cb.save(cb.bilinear_reduce(pair(), 1, "pseudo"), path)
    whole = path.read_bytes()
    for size in range(0, len(whole), 1 if kind == ".mat" else 97):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match=f"cannot load .*{path.name}"):
            cb.load(path)


@pytest.mark.parametrize("name", ["m.mat", "m.npz", "m.pkl"])
@pytest.mark.parametrize(
    "content", [b"\x89PNG\r\n" + bytes(range(256)), b"1,2\n3,4\n", pickle.dumps([1])]
)
def test_other_kinds_of_file(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=f"cannot load .*{name}"):
        cb.load(tmp_path / name)


def test_declared_sizes_that_cannot_fit(tmp_path):
    with zipfile.ZipFile(tmp_path / "m.npz", "w") as archive, archive.open("A.npy", "w") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
        np.lib.format.write_array_header_1_0(file, header)
    with h5py.File(tmp_path / "m.mat", "w") as file:
        file.create_dataset("A", (10**7, 10**7), float, chunks=(10, 10))
    text_folder(tmp_path, pair(), ".csv", table)
    (tmp_path / "E.mtx").write_text(
        "%%MatrixMarket matrix array real general\n9999999 9999999\n1\n"
    )
    for path in (tmp_path / "m.npz", tmp_path / "m.mat", tmp_path):
        with pytest.raises(ValueError, match="declared size"):
            cb.load(path)


def test_nothing_is_unpickled(tmp_path):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "unpickled"),)

    with pytest.raises(ValueError, match="pickled"):
        cb.load(write(tmp_path / "m.npz", MATRICES | {"N": cell(Marker())}))
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch, suffix):
    def full(descriptor):
        raise OSError("no space left")

    cb.save(PLANT, path := tmp_path / f"m{suffix}")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        cb.save(pair(), path)
    assert list(tmp_path.iterdir()) == [path]
    assert_same_system(cb.load(path), PLANT)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_names_and_reports_come_back(tmp_path, suffix):
    plant = changed(
        PLANT, A=sp.csc_array(PLANT.A), name="Öfen 炉", inputs=["q in", "Δp"], states=list("wxyz")
    )
    bands = cb.FrequencyBand(0, 1) | cb.FrequencyBand(2, np.inf)
    for sys in (plant, cb.bilinear_reduce(plant, 2, interval=bands, input_scale=[0.5, 1])):
        cb.save(sys, tmp_path / f"m{suffix}")
        loaded = cb.load(tmp_path / f"m{suffix}")
        assert_same_system(loaded, sys)
        assert str(loaded) == str(sys)
        assert sp.issparse(loaded.A) == sp.issparse(sys.A)
    assert_same_report(loaded.reduction, sys.reduction)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_files_of_format_version_1(suffix):
    folder = Path(__file__).parents[1] / "saved"
    plant, rom = (cb.load(folder / f"{name}_v1{suffix}") for name in ("plant", "reduced"))
    assert_same_system(
        plant, changed(pair(), A=2 * pair().A, N=2 * pair().N[0], B=[2, 0], E=2 * np.eye(2))
    )
    assert sp.issparse(plant.A)
    assert (plant.name, plant.state_labels) == ("tanks", ["upper", "lower"])
    assert (rom.name, rom.input_labels, rom.output_labels) == (
        "tanks$reduced",
        ["valve"],
        ["level"],
    )
    report = rom.reduction
    assert (report.method, report.interval, report.terms) == ("optimal", cb.TimeWindow(0, 2), 4)
    assert (report.input_scale, report.converged, report.at_margin) == (0.5, True, False)
    error = cb.h2_norm(plant - rom, report.interval, terms=4, input_scale=0.5)
    assert [report.error, report.history[-1]] == pytest.approx([error, error])
    assert (report.W.T @ plant.E @ report.V).item() == pytest.approx(1)
    assert (report.hsv.shape, np.shape(report.gramian_factors)) == ((2,), (2, 1, 2))


def test_a_newer_format_is_refused(tmp_path):
    path = write(
        tmp_path / "m.npz", MATRICES | {"control_bilinear": json.dumps({"format_version": 99})}
    )
    with pytest.raises(ValueError, match="format version 99.*upgrade"):
        cb.load(path)
