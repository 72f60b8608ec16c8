"""Files that hold more than a model, or a model in another form."""

import contextlib
import tracemalloc
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from file_forms import cell, matlab_object, refused, write, write_version_73
from oracles import assert_close, assert_same_system, changed
from plants import random_plant

import control_bilinear as cb

PLANT = random_plant(3, 2, 2)
LINEAR = changed(PLANT, N=None)
ABC = {name: getattr(PLANT, name) for name in "ABC"}
MODEL = ABC | {"N": np.array(PLANT.N)}
SISO = {"A": PLANT.A, "B": PLANT.B[:, :1], "C": PLANT.C[:1]}
suffixes = pytest.mark.parametrize("suffix", [".mat", ".npz", ".h5"])


@pytest.fixture
def load(tmp_path):
    def run(variables, suffix=".mat", **overrides):
        return cb.load(write(tmp_path / f"m{suffix}", variables), **overrides)

    return run


def peak_of(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_matlab_objects(tmp_path):
    path = write(tmp_path / "m.mat", MODEL)
    header, model = path.read_bytes()[:128], path.read_bytes()[128:]
    objects = [matlab_object(*names) for names in (("d", "string"), ("T", "table"), ("sys", "ss"))]
    path.write_bytes(header + objects[0] + model + objects[1] + objects[2])
    assert_same_system(cb.load(path), PLANT)
    path.write_bytes(header + objects[2])
    with pytest.raises(ValueError, match="sys is an ss object.*dssdata"):
        cb.load(path)


@suffixes
@pytest.mark.parametrize(
    "strays",
    [
        {"N": 100, "n": 1, "E": 2.1e11, "e": 0.3, "d": 0.05},
        {"N1": 10, "N2": 20, "D": 0.05, "a": 1, "b": [1, 2], "c": "steel", "M": 2, "K": 3},
        {"e": np.ones(500), "n": np.arange(9), "offset": 0.3, "Ts": 0, "Q": np.eye(3), "z": 1j},
    ],
)
def test_what_cannot_be_a_matrix_is_passed_over(load, suffix, strays):
    assert_same_system(load(ABC | strays, suffix), LINEAR)


def test_a_lower_case_d_that_fits_is_refused(load):
    with refused("d fits as D.*D='d' or D=None"):
        load(SISO | {"d": 0.05})
    assert load(SISO | {"d": 0.05}, D="d").D == 0.05
    assert load(SISO | {"d": 0.05, "D": 2}).D == 2
    assert load({"A": PLANT.A, "b": SISO["B"], "c": SISO["C"], "d": 0.05}).D == 0.05
    assert not load({"A": -1, "B": 1, "C": 1, "n": 1}).N[0].any()


@pytest.mark.parametrize("name", ["B", "C", "D", "E", "N", "N1"])
def test_a_matrix_of_the_wrong_shape_is_an_error(load, name):
    with pytest.raises(ValueError, match=rf"{name} has shape \(5, 5\); expected"):
        load(ABC | {name: np.eye(5)})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *((name, 0.1) for name in ("dt", "ts", "Tsam")),
        ("Ts", -1),
        ("H", np.ones((3, 9))),
        ("Q", sp.eye_array(3, 9)),
        ("M", np.eye(3)),
        ("N", np.ones(9)),
        ("N", {"nodes": 3}),
        ("drift", np.ones(4)),
    ],
)
def test_what_could_change_the_meaning_is_refused(load, name, value):
    keyword = {"M": "E", "N": "N", "drift": "drift"}.get(name)
    for variables, A in ((ABC | {name: value}, "A"), ({"sys": ABC | {name: value}}, "sys.A")):
        with refused(rf"variable (sys\.)?{name} would be ignored.*A='{A}'"):
            load(variables)
        assert_same_system(load(variables, **{keyword: None} if keyword else {"A": A}), LINEAR)


@pytest.mark.parametrize(("name", "value"), [("e", np.eye(4)), ("E", np.ones(500))])
def test_something_else_under_a_matrixs_name_warns(load, name, value):
    with pytest.warns(cb.BilinearWarning, match=f"variable {name} is ignored"):
        assert_same_system(load(ABC | {name: value}), LINEAR)


def test_a_name_that_only_picks_a_model_settles_no_doubt(load):
    models = {"first": ABC, "second": ABC | {"Ts": 0.1}, "third": ABC | {"M": np.eye(3)}}
    with pytest.warns(cb.BilinearWarning, match="discrete-time"):
        load(models, A="second.A")
    with refused("mass matrix"):
        load(models, A="third.A")


@pytest.mark.parametrize("stray", ["dt", "M"])
def test_the_remedy_works_for_one_state_in_lower_case(load, stray):
    stored = {"a": -1, "b": 2, "c": 3, stray: 0.1}
    with refused(f"{stray} would be ignored.*as it is, pass A='a'"):
        load(stored)
    with pytest.warns(cb.BilinearWarning) if stray == "M" else contextlib.nullcontext():
        assert_same_system(load(stored, A="a"), cb.BilinearSS(-1, None, 2, 3))


def test_doubts_around_a_struct_and_in_a_saved_model(load, tmp_path):
    for name, value in {"dt": 0.1, "N": cell(*PLANT.N), "E": np.eye(3)}.items():
        with refused(f"variable {name} would be ignored"):
            load({"sys": ABC, name: value})
    assert_same_system(load({"sys": ABC | {"Ts": 0}, "dt": 0.1}), LINEAR)
    cb.save(PLANT, tmp_path / "saved.npz")
    with refused("dt would be ignored.*discrete"):
        load(dict(np.load(tmp_path / "saved.npz")) | {"dt": 0.1}, ".npz")
    with h5py.File(path := write(tmp_path / "m.h5", ABC), "a") as file:
        file.attrs["dt"] = 0.1
    with refused("dt would be ignored"):
        cb.load(path)


def test_the_best_of_several_candidates(load):
    assert_same_system(load({"a": 1, "b": 2, "c": 3, "deep": {"er": {"sys": MODEL}}}), PLANT)
    assert_same_system(load(MODEL | {"pid": {"a": 1, "b": 2, "c": 3}, "A2": 1, "B2": 1}), PLANT)
    with pytest.raises(ValueError, match=r"several models \(A, rom.A\)"):
        load(MODEL | {"rom": SISO})


@suffixes
def test_constant_terms(load, suffix):
    sys = load(MODEL | {"drift": [1, 2, 3], "offset": [4, 5]}, suffix)
    np.testing.assert_equal((sys.drift, sys.offset), ([1, 2, 3], [4, 5]))
    sys = load(ABC | {"f": [1, 2, 3]}, suffix, drift="f", offset=273.15)
    np.testing.assert_equal((sys.drift, sys.offset), ([1, 2, 3], [273.15] * 2))
    with pytest.raises(ValueError, match="f has shape.*expected 3 numbers"):
        load(ABC | {"f": [1, 2]}, suffix, drift="f")
    with refused("pass offset='offset'"):
        load(SISO | {"offset": 3}, suffix)
    assert_same_system(load(MODEL, suffix, B=None), changed(PLANT, B=np.zeros((3, 2))))


@pytest.mark.parametrize("names", [{"D": "damping"}, {"E": "damping", "D": "feedthrough"}, {}])
def test_second_order(load, names):
    M, K, s = np.eye(3) + np.tri(3), PLANT.A, 0.7j
    parts = {"damping": PLANT.N[0], "feedthrough": np.array([[1, 2], [3, 4]])}
    stored = {"M": M, "K": K, "B": PLANT.B, "C": PLANT.C, "Cv": 2 * PLANT.C, "A": 0.01, "E": 2e11}
    sys = load(stored | {letter: parts[part] for letter, part in names.items()})
    damping, D = (value * (part in names.values()) for part, value in parts.items())
    expected = (1 + 2 * s) * PLANT.C @ np.linalg.solve(s * s * M + s * damping + K, PLANT.B) + D
    assert_close(sys.linear_part()(s), expected, 1e-10)


def test_second_order_by_other_names(load):
    stored = {"M": np.eye(3), "K": PLANT.A, "C": PLANT.N[0], "B": PLANT.B, "out": PLANT.C}
    with refused("no damping.*D='C'"):
        load(stored)
    with refused("D would be ignored.*no damping"):
        load(stored | {"C": PLANT.C, "D": 0.02})
    sys = load(stored | {"N_damping": cell(*PLANT.N)}, D="C", C="out")
    expected = cb.second_order(np.eye(3), PLANT.N[0], PLANT.A, PLANT.B, PLANT.C, N_damping=PLANT.N)
    assert_same_system(sys, expected)


def test_a_singular_E(load):
    E = np.diag([1, 0, 2])
    with pytest.warns(cb.BilinearWarning, match="E is singular.*2 of the 3 states"):
        sys = load(ABC | {"E": E})
    assert_close(sys.linear_part()(1j), PLANT.C @ np.linalg.solve(1j * E - PLANT.A, PLANT.B), 1e-10)
    with pytest.raises(ValueError, match="cannot load.*index above 1"):
        load({"A": np.eye(2), "E": np.eye(2, k=1), "B": [0, 1], "C": [1, 0]})


def test_plain_hdf5(tmp_path):
    with h5py.File(path := write(tmp_path / "m.h5", MODEL), "a") as file:
        file.create_dataset("log", (10**6, 10**4), float, chunks=(100, 100))
        file["runs/last"], file["link"] = file.require_group("runs"), h5py.SoftLink("/nowhere")
    assert_same_system(cb.load(path), PLANT)
    assert_same_system(cb.load(path.rename(tmp_path / "m.mat")), PLANT)
    with pytest.warns(cb.BilinearWarning, match="transposed"):
        assert_same_system(cb.load(write(path, {k: M.T for k, M in ABC.items()})), LINEAR)


def test_shapes_are_checked_before_anything_is_read(tmp_path):
    with h5py.File(h5 := write(tmp_path / "m.h5", {"B": np.eye(2), "C": np.eye(2)}), "a") as file:
        file.create_dataset("A", (15_000, 15_000), float, chunks=(100, 100))
    npz = write(tmp_path / "m.npz", {"B": np.eye(2), "C": np.eye(2)})
    with zipfile.ZipFile(npz, "a") as archive, archive.open("A.npy", "w") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (15_000, 15_000)}
        np.lib.format.write_array_header_1_0(file, header)

    def refuse():
        for path in (h5, npz):
            with pytest.raises(ValueError, match=r"\(2, 2\); expected 15000 rows|declared size"):
                cb.load(path)

    assert peak_of(refuse) < 2e6


def test_logs_are_not_read(tmp_path):
    log = np.zeros((2000, 500))
    variables = MODEL | {"log": log, "run": {"y": log}, "traces": cell(log, log)}
    scipy.io.savemat(tmp_path / "m.mat", variables, do_compression=True)
    assert peak_of(lambda: cb.load(tmp_path / "m.mat")) < log.nbytes / 2


def test_a_cell_that_declares_billions_of_items(tmp_path):
    path = write(tmp_path / "m.mat", {"runs": cell(1, MODEL)})
    whole = bytearray(path.read_bytes())
    whole[164:168] = (2**31 - 1).to_bytes(4, "little")
    path.write_bytes(whole)
    assert_same_system(cb.load(path), PLANT)


def test_a_changed_byte_of_a_compressed_matrix_is_noticed(tmp_path):
    scipy.io.savemat(path := tmp_path / "m.mat", {"sys": MODEL}, do_compression=True)
    whole = bytearray(path.read_bytes())
    whole[len(whole) // 2] ^= 1
    path.write_bytes(whole)
    with pytest.raises(ValueError, match="damaged"):
        cb.load(path)


@pytest.mark.parametrize("holder", [tuple, list], ids=["struct array", "cell of structs"])
@pytest.mark.parametrize("version", ["7", "7.3"])
def test_a_model_among_several(tmp_path, holder, version):
    models = [ABC | {"A": 2 * PLANT.A, "N": list(PLANT.N)}, ABC | {"N": list(PLANT.N)}]
    if version == "7.3":
        path = write_version_73(tmp_path / "m.mat", {"models": holder(models)})
    else:
        models = [model | {"N": cell(*PLANT.N)} for model in models]
        array = np.array([tuple(model.values()) for model in models], [(k, "O") for k in "ABCN"])
        path = write(tmp_path / "m.mat", {"models": array if holder is tuple else cell(*models)})
    assert_same_system(cb.load(path, A="models.2.A"), PLANT)
    with pytest.raises(ValueError, match="several models.*A='models.2.A'"):
        cb.load(path)


@pytest.mark.parametrize("separator", "._")
@pytest.mark.parametrize("layout", ["csr", "csc", b"csr"])
def test_sparse_parts_as_named(load, separator, layout):
    A = sp.coo_array(PLANT.A).asformat(np.array(layout).astype(str).item())
    parts = {k: getattr(A, k) for k in ("data", "indices", "indptr", "shape")} | {"format": layout}
    stored = {f"A{separator}{k}": part for k, part in parts.items()} | {"B": PLANT.B, "C": PLANT.C}
    assert_same_system(load(stored, ".npz"), LINEAR)


@pytest.mark.parametrize("version", "45")
def test_modelica(tmp_path, version):
    D = np.array([[1.0, 2], [3, 4]])
    stored = {
        "Aclass": "AlinearSystem",
        "nx": 3,
        "ABCD": np.block([[PLANT.A, PLANT.B], [PLANT.C, D]]),
    }
    scipy.io.savemat(tmp_path / "dslin.mat", stored, format=version)
    assert_same_system(cb.load(tmp_path / "dslin.mat"), changed(LINEAR, D=D))


@pytest.mark.parametrize("name", ["m.mat", "m.npz", "m.h5"])
@pytest.mark.parametrize("content", [b"1 2\n3 4\n", b"# notes\n1 2\n", b"\0\0\0\x18ftypmp42" * 9])
def test_a_file_of_another_kind_is_not_called_damaged(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match="it is (no|text)") as caught:
        cb.load(tmp_path / name)
    assert "damaged (" not in str(caught.value)


def test_the_public_benchmarks(data):
    names = {path: {name for name, *_ in scipy.io.whosmat(path)} for path in data.glob("*.mat")}
    paths = sorted(path for path in names if names[path] & {"A", "A0"})  # the others are logs
    assert paths
    for path in paths:
        stored, sys = scipy.io.loadmat(path), cb.load(path)
        if "A0" in stored:  # each further term of A has an input, with a column of zeros in B
            terms = [stored[f"A{k}"] for k in range(5)]
            assert not any((X != Y).nnz for X, Y in zip([sys.A, *sys.N[1:]], terms, strict=True))
            stored["B"] = sp.hstack([sp.csc_array(stored["B"]), sp.csc_array((sys.nstates, 4))])
        for name in stored.keys() & set("ABCE"):
            assert (sp.csc_array(getattr(sys, name)) != sp.csc_array(stored[name])).nnz == 0
