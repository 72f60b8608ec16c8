import os
import shutil
import zipfile

import numpy as np
import pytest
from mapped_plants import pipe_with_volts
from oracles import assert_close, changed
from plants import random_plant

import control_bilinear as cb

fmpy = pytest.importorskip("fmpy")
validate_fmu = pytest.importorskip("fmpy.validation").validate_fmu
pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
AFFINE = changed(random_plant(5, 3, mass=True), D=[[0, 1, 0], [0, 0, 0]], drift=1, offset=[3, 4])


def exported(sys, path, count=1):
    """The description of a valid FMU, and instances that are ready to step."""
    cb.export_fmu(sys, path)
    assert validate_fmu(str(path)) == []
    description, folder = fmpy.read_model_description(path), fmpy.extract(path, path.parent / "x")
    units = [fmpy.instantiate_fmu(folder, description) for _ in range(count)]
    for unit in units:
        unit.setupExperiment()
        unit.enterInitializationMode()
        unit.exitInitializationMode()
    return description, *units


def references(description, causality):
    return [v.valueReference for v in description.modelVariables if v.causality == causality]


@pytest.mark.parametrize(
    ("sys", "period", "low", "high"),
    [
        (AFFINE, 0.5, 0, 1),
        (cb.models.boost(3), 1e-3, 0.2, 0.8),
        (pipe_with_volts(5), 40, [0.02, 283, 0], [0.2, 303, 230]),
    ],
)
def test_instances_with_different_steps_follow_the_response(sys, period, low, high, tmp_path):
    description, *units = exported(sys, tmp_path / "model.fmu", 2)
    inputs, outputs = (references(description, kind) for kind in ("input", "output"))
    x = np.zeros(sys.nstates)
    for k, u in enumerate(np.random.default_rng(0).uniform(low, high, (4, sys.ninputs))):
        run = cb.forced_response(
            sys, [0, period], u, x, rtol=1e-11, return_states=True, squeeze=False
        )
        for unit, parts in zip(units, (1, 7), strict=True):
            unit.setReal(inputs, u)
            for part in range(parts):
                unit.doStep((k + part / parts) * period, period / parts)
            assert_close(unit.getReal(outputs), run.outputs[:, -1], 1e-8)
        x = run.states[:, -1]


def test_it_begins_at_the_models_start(tmp_path):
    plant, t = cb.BilinearSS(-np.diag([1.0, 2]), -np.eye(2), [1, 2], [1, 1]), np.linspace(0, 1, 11)
    rom = cb.bilinear_reduce(
        plant, 2, "truncate", inputs=cb.InputRange(1, 2), initial_states=[3, 4]
    )
    cb.export_fmu(rom, tmp_path / "2 tanks")
    result = fmpy.simulate_fmu(tmp_path / "2 tanks.fmu", stop_time=1, output_interval=0.1)
    assert_close(result["y[0]"], cb.forced_response(plant, t, 1, [3, 4]).outputs, 1e-5)


def test_names_stay_text_and_loops_stay_open(tmp_path):
    sys, names = changed(AFFINE), ['"/><a b="', "θ & <$x>", "%s */"]
    sys.update_names(name="<&>", inputs=names, outputs=["%s */", "T"], states=[*"Tabcd"])
    description, _ = exported(sys, tmp_path / "model.fmu")
    expected = [*names, "%s */_output", "T", "T_state", *"abcd"]
    assert [variable.name for variable in description.modelVariables] == expected
    assert description.modelName == "<&>"
    assert [[v.name for v in out.dependencies] for out in description.outputs] == [names[1:2], []]
    sys.update_names(outputs=["a\0", "b"])
    with pytest.raises(ValueError, match="cannot hold the name"):
        cb.export_fmu(sys, tmp_path / "other.fmu")


def test_a_bad_step_is_an_error_that_keeps_the_state(tmp_path):
    sys = cb.map_inputs(cb.BilinearSS(-1, 0, 1, 1), ["sqrt(u)"], ["u"])
    _, unit = exported(sys, tmp_path / "model.fmu")
    unit.setReal([1], [5])
    for u, step in [(-1, 1), (np.nan, 1), (1, -1), (1, np.inf)]:
        unit.setReal([0], [u])
        with pytest.raises(fmpy.fmi1.FMICallException):
            unit.doStep(0, step)
        assert unit.getReal([1]) == [5]


def test_without_a_compiler_it_has_its_sources(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", str(tmp_path / "none"))
    with pytest.warns(cb.BilinearWarning, match="no binary"):
        cb.export_fmu(AFFINE, path := tmp_path / "model.fmu")
    assert validate_fmu(str(path)) == []
    with zipfile.ZipFile(path) as archive:
        assert {name.split("/")[0] for name in archive.namelist()[1:]} == {"sources"}


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "model.fmu").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="model.fmu"):
        cb.export_fmu(AFFINE, path)
    with pytest.raises(ValueError, match="must end in .fmu"):
        cb.export_fmu(AFFINE, tmp_path / "model.zip")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
