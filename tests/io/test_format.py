import dataclasses
import errno
import json
import math
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from oracles import assert_same_report, assert_same_system

import control_bilinear as cb
from control_bilinear.io.atomic import write_files
from control_bilinear.reduction.report import Optimality
from control_bilinear.system.provenance import Provenance

SAVED = Path(__file__).parents[1] / "saved"
suffixes = pytest.mark.parametrize("suffix", [".mat", ".npz"])
#: Each of these alone is more than format version 1 can hold.
NEW_FIELDS = {
    "inputs": cb.InputRange([0.2], 0.8, bandwidth=[math.inf]),
    "horizon": 0.08,
    "simulated_error": 0.004,
    "stable_in_range": False,
    "origin": np.array([1.0, 2.0, 3.0]),
    "error": None,
    "relative_error": None,
    "hsv": None,
}
#: And each of these is more than version 2 can hold.
NEWER_FIELDS = {
    "peak_errors": np.array([math.inf]),
    "steady_errors": np.array([0.25]),
    "stable_switching": False,
    "initial_states": np.array([[1.0], [2], [3]]),
    "output_labels": ("T <°C>",),
    "from_recordings": True,
    "worst_design": {"µ": 0.01},
    "linear_error": 0.2,
    "hold": False,
}
#: And these are more than version 3 can hold.
NEWEST_FIELDS = {
    "ignored_samples": (np.array([3, 17]), np.array([], int)),
    "gaps": (np.array([], int), np.array([40])),
    "spread": 0.125,
}
PROJECTOR = np.array([[1.0, 0, 0], [0, 1, 0.5]])


def model(drift=None, offset=None, **fields):
    rom = cb.BilinearSS(
        [[-1, 2], [0, -3]], [[0, 0], [1, 0]], [1, 0], [1, 1], drift=drift, offset=offset,
        name="Infinity \"NaN\"",
    )  # fmt: skip
    report = cb.load(SAVED / "reduced_v1.npz").reduction
    bases = {"V": np.eye(3, 2), "W": np.eye(3, 2) / 2, "gramian_factors": None}
    rom.reduction = dataclasses.replace(report, **bases | fields)
    return rom


def record(path):
    def refuse(word):
        raise AssertionError(f"{word} is not JSON")

    stored = scipy.io.loadmat(path) if path.suffix == ".mat" else dict(np.load(path))
    return json.loads(stored["control_bilinear"].item(), parse_constant=refuse)


def assert_whole(loaded, sys):
    assert_same_system(loaded, sys)
    np.testing.assert_equal((loaded.drift, loaded.offset), (sys.drift, sys.offset))
    assert_same_report(loaded.reduction, sys.reduction)
    assert (loaded.name, repr(loaded.reduction)) == (sys.name, repr(sys.reduction))


@suffixes
@pytest.mark.parametrize(
    ("version", "changes"),
    [
        (1, {}),
        (1, {"projector": PROJECTOR}),
        (1, {"interval": cb.FrequencyBand(2, math.inf), "drift": [0, 0]}),
        (1, {"error": math.inf, "optimality": Optimality(math.nan, 1, math.nan, math.inf)}),
        (2, {"drift": [0, 12]}),
        (2, {"offset": 273.15}),
        (2, {"inputs": cb.InputRange(0, 1), "simulated_error": math.nan}),
        *((2, {name: value}) for name, value in NEW_FIELDS.items()),
        (3, {"V": None, "W": None}),
        *((3, {name: value}) for name, value in NEWER_FIELDS.items()),
        *((4, {name: value}) for name, value in NEWEST_FIELDS.items()),
    ],
)
def test_the_lowest_version_that_holds_the_model(tmp_path, suffix, version, changes):
    cb.save(sys := model(**changes), path := tmp_path / f"m{suffix}")
    assert record(path)["format_version"] == version
    assert_whole(cb.load(path), sys)


@suffixes
def test_files_of_format_version_2(suffix):
    expected = model([0, 12], 273.15, projector=PROJECTOR, **NEW_FIELDS)
    loaded = cb.load(SAVED / f"reduced_v2{suffix}")
    assert_whole(loaded, expected)
    np.testing.assert_equal(loaded.reduction.project([2, 4, 5]), [1, 3])


@suffixes
def test_files_of_format_version_3(suffix):
    expected = model([0, 12], 273.15, projector=PROJECTOR, **NEW_FIELDS, **NEWER_FIELDS)
    assert_whole(cb.load(SAVED / f"reduced_v3{suffix}"), expected)
    mapped = cb.load(SAVED / f"mapped_v3{suffix}")
    assert mapped.formulas == {"u[0]": "volts**2 / 12"}
    assert_same_system(mapped.bilinear, expected)
    assert_same_report(mapped.reduction, expected.reduction)


@suffixes
def test_files_of_format_version_4(suffix):
    assert_whole(cb.load(SAVED / f"fitted_v4{suffix}"), model(**NEWEST_FIELDS))


@suffixes
def test_the_layout_of_the_optimality_and_the_provenance(tmp_path, suffix):
    sys = model(optimality=Optimality(A=1.0, N=2.0, B=3.0, C=4.0))
    sys._provenance = Provenance(plant="tank", shift=(0.5, 2.0), made_name="small", method="bt")
    cb.save(sys, path := tmp_path / f"m{suffix}")
    assert record(path)["reduction"]["optimality"] == [1, 2, 3, 4]
    provenance = {"plant": "tank", "shift": [0.5, 2], "made_name": "small", "method": "bt"}
    assert record(path)["provenance"] == provenance
    assert provenance.keys() == set(Provenance._fields)  # a new field must be added to the format
    loaded = cb.load(path)
    assert loaded.reduction.optimality == sys.reduction.optimality
    assert loaded._provenance == sys._provenance


def test_an_older_record_with_infinity_and_nan(tmp_path):
    stored = dict(np.load(SAVED / "reduced_v1.npz"))
    old = json.loads(stored["control_bilinear"].item())
    old["reduction"] |= {"interval": {"band": [1, math.inf]}, "optimality": [math.nan] * 4}
    np.savez(tmp_path / "m.npz", **stored | {"control_bilinear": json.dumps(old)})
    report = cb.load(tmp_path / "m.npz").reduction
    assert report.interval == cb.FrequencyBand(1, math.inf)
    assert np.isnan(report.optimality).all()


def test_a_read_only_folder_is_reported_under_the_callers_path(tmp_path, monkeypatch):
    def refuse(path, mode):  # a folder's mode would not stop an administrator
        raise PermissionError(errno.EACCES, "Permission denied", str(path))

    sys = model()
    monkeypatch.setattr(Path, "open", refuse)
    with pytest.raises(PermissionError, match=r"denied: .*plant\.mat'$"):
        cb.save(sys, tmp_path / "plant.mat")


def test_no_file_is_replaced_unless_all_drafts_succeed(tmp_path):
    def full(file):
        raise OSError(errno.ENOSPC, "No space left on device")

    first, second = tmp_path / "a.c", tmp_path / "a.h"
    write_files({first: lambda file: file.write(b"old")})
    with pytest.raises(OSError, match=r"No space.*a\.h"):
        write_files({first: lambda file: file.write(b"new"), second: full})
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == {first: b"old"}
