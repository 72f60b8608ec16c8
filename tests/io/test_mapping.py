import json

import numpy as np
import pytest
import scipy.sparse as sp
from mapped_plants import pipe_with_volts
from oracles import assert_same_report, assert_same_system

import control_bilinear as cb


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
def test_formulas_and_names_survive(suffix, tmp_path):
    sys, path = pipe_with_volts(5), tmp_path / f"rig{suffix}"
    sys.update_names(inputs=["ṁ", "inlet", "U in V"], outputs=["a", "b"])
    cb.save(sys, path)
    back = cb.load(path)
    assert_same_system(back.bilinear, sys.bilinear)
    assert sp.issparse(back.bilinear.A)
    assert (str(back), str(back.bilinear)) == (str(sys), str(sys.bilinear))
    assert (
        back.operating_point([0.1, 290, 9]).outputs[0]
        == sys.operating_point([0.1, 290, 9]).outputs[0]
    )
    other = cb.load(
        path, name="other", inputs=["f", "i", "v"], C=np.ones(10), D=None, outputs="sum"
    )
    assert (other.name, other.formulas["heat"], other.output_labels) == (
        "other",
        "v**2 / 12",
        ["sum"],
    )


@pytest.mark.parametrize("on_mapped", [True, False])
def test_the_report_stays_on_its_system(on_mapped, tmp_path):
    rom = cb.bilinear_reduce(cb.models.heat(4), 2, "truncate")
    sys, report = cb.map_inputs(rom, ["-a**2"], ["a"]), rom.reduction
    if on_mapped:
        sys.reduction, rom.reduction = report, None
    cb.save(sys, tmp_path / "rom.mat")
    back = cb.load(tmp_path / "rom.mat")
    holder, other = (back, back.bilinear) if on_mapped else (back.bilinear, back)
    assert_same_report(holder.reduction, report)
    assert other.reduction is None
    assert (back._provenance, back.bilinear._provenance) == (sys._provenance, rom._provenance)


@pytest.mark.parametrize(
    "change",
    [{"formulas": ["open('ran', 'w')"]}, {"formulas": [1]}, {"inputs": None}, {"provenance": {}}],
)
def test_a_formula_in_a_file_is_checked_and_never_run(change, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cb.save(cb.map_inputs(cb.BilinearSS(-1, 0, 1, 1), ["a"], ["a"]), "rig.npz")
    with np.load("rig.npz") as file:
        variables = dict(file)
    record = json.loads(variables["control_bilinear"].item())
    assert record["format_version"] == 3  # or an older release would drop the formulas
    record["mapping"] |= change
    np.savez("rig.npz", **variables | {"control_bilinear": json.dumps(record)})
    with pytest.raises(ValueError, match="cannot load the formulas of rig"):
        cb.load("rig.npz")
    assert not (tmp_path / "ran").exists()
