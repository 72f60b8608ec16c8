import ctypes
import os
import platform
import shutil
import subprocess
import sys as python
import zipfile
from pathlib import Path

import numpy as np
import pytest
from firmware import STRICT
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
    at_start = [[v.name for v in out.dependencies] for out in description.initialUnknowns]
    assert at_start == [[names[1], *expected[5:]], expected[5:]]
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


def test_an_output_can_be_read_before_the_inputs_are_set(tmp_path):
    core = cb.BilinearSS(-1, [-1, None], [[0, 1]], [1, 1], [[0, 0], [0, 1]], offset=7)
    description, unit = exported(
        cb.map_inputs(core, ["1/R", "V/R"], ["R", "V"]), tmp_path / "m.fmu"
    )
    free, passed = references(description, "output")
    assert unit.getReal([free]) == [7]
    with pytest.raises(fmpy.fmi1.FMICallException):
        unit.getReal([passed])


def test_a_rollback_gives_the_same_outputs_again(tmp_path):
    description, unit = exported(AFFINE, tmp_path / "model.fmu")
    assert description.coSimulation.canGetAndSetFMUstate

    def run(u):
        unit.doStep(0, 0.3)
        unit.setReal(references(description, "input"), u)
        unit.doStep(0.3, 0.2)
        return unit.getReal(references(description, "output"))

    run([1, 0, 1])
    state, first = unit.getFMUstate(), run([0, 1, 0])
    assert run([0, 1, 0]) != first
    unit.setFMUstate(state)
    assert run([0, 1, 0]) == first
    unit.freeFMUstate(state)
    assert not state.value


def test_the_answers_that_the_standard_asks_for(tmp_path, capsys):
    description, unit = exported(AFFINE, tmp_path / "model.fmu")
    assert [category.name for category in description.logCategories] == ["logStatusError"]
    unit.setDebugLogging(True, ["logStatusError"])
    for kind in ("", "Real", "Integer", "Boolean", "String"):
        function = unit.dll[f"fmi2Get{kind}Status"]
        assert function(ctypes.c_void_p(unit.component), 1, (ctypes.c_double * 1)()) == 2
    unit.guid = "another"
    with pytest.raises(Exception, match="instantiate"):
        unit.instantiate()
    assert "GUID" in capsys.readouterr().out


MASTER = """#include "fmi2FunctionTypes.h"
#define USE(m, guid, gain) { \\
    fmi2InstantiateTYPE m##_fmi2Instantiate; fmi2DoStepTYPE m##_fmi2DoStep; \\
    fmi2GetRealTYPE m##_fmi2GetReal; \\
    fmi2Component c = m##_fmi2Instantiate("a", fmi2CoSimulation, guid, "", &host, 0, 0); \\
    m##_fmi2DoStep(c, 0, 100, 1); m##_fmi2GetReal(c, &output, 1, &y); \\
    wrong |= !(y > gain - 1e-9 && y < gain + 1e-9); }
int main(void) {
    static const fmi2CallbackFunctions host; unsigned output = 2; double y; int wrong = 0;
    USE(one, "%s", 1) USE(two, "%s", 2) return wrong;
}
"""


def test_two_sources_link_into_one_program(tmp_path):
    headers, guids = Path(fmpy.__file__).parent / "c-code", []
    prefixed = "#define CAT(a, b) a##b\n#define JOIN(a, b) CAT(a, b)\n"
    prefixed += "#define fmi2FullName(name) JOIN(FMI2_FUNCTION_PREFIX, name)"
    text = (headers / "fmi2Functions.h").read_text()  # FMPy's copy ignores the prefix
    text = text.replace("#define fmi2FullName(name) name", prefixed)
    (tmp_path / "fmi2Functions.h").write_text(text)
    for gain, stem in enumerate(["one", "two"], 1):
        cb.export_fmu(cb.BilinearSS(-1, 0, 1, 1, drift=gain), path := tmp_path / f"{stem}.fmu")
        guids.append(fmpy.read_model_description(path).guid)
        fmpy.extract(path, tmp_path / stem)
    (tmp_path / "main.c").write_text('#include "fmi2TypesPlatform.h"\n' + MASTER % tuple(guids))
    sources = ["one/sources/one.c", "two/sources/two.c", "main.c"]
    command = ["cc", *STRICT, "-I.", f"-isystem{headers}", *sources, "-o", "main", "-lm"]
    subprocess.run(command, cwd=tmp_path, check=True)
    subprocess.run([tmp_path / "main"], check=True)


def test_fmpy_builds_the_sources(tmp_path):
    pytest.importorskip("cmake")
    cb.export_fmu(cb.BilinearSS(-1, 0, 1, 1, drift=1), path := tmp_path / "lag.fmu")
    shutil.rmtree(Path(folder := fmpy.extract(path, tmp_path / "x"), "binaries"))
    pytest.importorskip("fmpy.build").build_platform_binary(Path(folder))
    assert_close(fmpy.simulate_fmu(folder, stop_time=1)["y[0]"][-1], 1 - np.exp(-1), 1e-12)


@pytest.mark.parametrize(
    ("system", "machine", "compiler", "program", "paths"),
    [
        ("linux", "x86_64", "ccache cc -g", ["ccache", "cc", "-g"], ["linux64/m.so"]),
        ("linux", "aarch64", "", ["cc"], ["aarch64-linux/m.so", "linux64/m.so"]),
        ("darwin", "arm64", " ", ["cc"], ["aarch64-darwin/m.dylib", "darwin64/m.dylib"]),
        ("win32", "AMD64", r"C:\msys64\bin\gcc.exe", [r"C:\msys64\bin\gcc.exe"], ["win64/m.dll"]),
        ("win32", "AMD64", r'"C:\My LLVM\clang" -g', [r"C:\My LLVM\clang", "-g"], ["win64/m.dll"]),
    ],
)
def test_other_platforms(system, machine, compiler, program, paths, tmp_path, monkeypatch):
    def run(command, cwd, **_):
        assert command[: len(program)] == program
        assert ("-fPIC" in command) == ("-lm" in command) == (system != "win32")
        Path(cwd, command[command.index("-o") + 1]).write_text("binary")

    with monkeypatch.context() as patch:
        patch.setenv("CC", compiler)
        patch.setattr(subprocess, "run", run)
        patch.setattr(shutil, "which", lambda name: name == "cc")
        patch.setattr(python, "platform", system)
        patch.setattr(platform, "machine", lambda: machine)
        cb.export_fmu(AFFINE, tmp_path / "m.fmu")
    with zipfile.ZipFile(tmp_path / "m.fmu") as archive:
        assert [name[9:] for name in archive.namelist() if name.startswith("binaries/")] == paths
