import itertools
import os
import re
import shutil
import subprocess

import control as ct
import numpy as np
import pytest
from firmware import STRICT, Compiled, slope_error
from oracles import assert_close, changed
from plants import random_plant

import control_bilinear as cb

needs_compilers = pytest.mark.skipif(
    not (shutil.which("cc") and shutil.which("c++")), reason="no C and C++ compilers"
)
SMALL = cb.BilinearSS(-1, 1, 1, 1)


def stiff(decades):
    """Poles from -1 down, in coordinates that mix them all."""
    plant = random_plant(8)
    T = np.eye(8) + np.random.default_rng(1).standard_normal((8, 8)) / 4
    return changed(plant, A=T * -np.logspace(0, decades, 8) @ np.linalg.inv(T), drift=np.ones(8))


@needs_compilers
@pytest.mark.parametrize(
    ("sys", "Ts"),
    [
        (changed(random_plant(5, 3, mass=True), D=np.ones((2, 3)), drift=1, offset=[3, 4]), 0.2),
        (changed(random_plant(3), N=[None, np.tri(3)]), 0.01),
        (cb.models.boost(4), 1e-4),
        (stiff(11), 0.1),
        (ct.ss(0, 1, 1, 0), 1),
    ],
    ids=["affine", "one coupling", "boost", "stiff", "integrator"],
)
def test_it_agrees_with_sample(sys, Ts, tmp_path):
    code = Compiled(sys, tmp_path, Ts, jacobians=True)
    step = (sys if isinstance(sys, cb.BilinearSS) else cb.bilinear_ss(sys, None)).sample(Ts)
    inputs = np.random.default_rng(0).uniform(0.2, 0.8, (100, sys.ninputs))
    expected = ct.input_output_response(step, Ts * np.arange(100), inputs.T, 1, squeeze=False)
    assert_close(code.run(x := np.ones(sys.nstates), inputs).T, expected.outputs, 1e-11)
    A, B = code.jacobians(x, inputs[0])
    assert slope_error((A, B), step.linearize(x, inputs[0])) < 1e-10
    assert (code.jacobians(x, inputs[0], both=False)[0] == A).all()
    assert not code.reset().any()


@needs_compilers
def test_an_input_beyond_the_bound_gives_nan(tmp_path):
    code = Compiled(SMALL, tmp_path, 1, jacobians=True)
    for u, expected in [(-1e18, -1), (-1e30, np.nan), (np.nan, np.nan), (np.inf, np.nan)]:
        np.testing.assert_allclose(code.step(1, u)[0], expected)
        assert (np.isnan(code.jacobians(1, u)) == np.isnan(expected)).all()


@needs_compilers
def test_two_models_with_odd_names_link_into_cpp(tmp_path):
    names = ["*/ #error /*", "a??/", "line\nbreak\\", "θ\u202e", "/*/", "$name"]
    odd = cb.BilinearSS(-np.eye(6), None, np.ones(6), np.ones(6), name=names[0], states=names)
    cb.export_c(odd, tmp_path / "odd.h", 1)
    cb.export_c(SMALL, tmp_path / "tank", 0.1)
    (tmp_path / "main.cpp").write_text(
        '#include <cstdio>\n#include "odd.h"\n#include "tank.h"\n#include "tank.h"\n'
        "int main() { double x[TANK_NSTATES] = {2}, u = 1, z[ODD_NSTATES] = {}, y;"
        'tank_step(x, &u); odd_step(z, &u); odd_output(z, &u, &y); std::printf("%f %f", *x, y); }'
    )
    strict = ["-Wall", "-Wextra", "-pedantic", "-Werror"]
    for command in (
        ["cc", "-std=c99", *strict, "-c", "odd.c", "tank.c"],
        ["c++", *strict, "-fsyntax-only", "-x", "c++", "tank.c"],
        ["c++", *strict, "main.cpp", "odd.o", "tank.o", "-o", "main"],
    ):
        subprocess.run(command, cwd=tmp_path, check=True)
    printed = subprocess.run(tmp_path / "main", capture_output=True, check=True).stdout
    assert list(map(float, printed.split())) == pytest.approx([2.1, 6 - 6 / np.e])
    assert re.search(r"x\[5\] +'\$name'", (tmp_path / "odd.h").read_text())


@pytest.mark.parametrize(
    "name", ["my-model.c", "2fast.c", "a.b.c", "modèle.c", "int.c", "math.c", "model.cpp", "a\n.c"]
)
def test_a_name_that_c_cannot_take_is_refused(name, tmp_path):
    with pytest.raises(ValueError, match="path"):
        cb.export_c(SMALL, tmp_path / name, 0.1)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("sys", "Ts", "error", "message"),
    [
        (SMALL, -1, ValueError, "Ts"),
        (cb.models.heat(13), 1, ValueError, "169 states, too many for export_c"),
        (SMALL.sample(1), 1, TypeError, "sys must be a BilinearSS"),
    ],
)
def test_bad_arguments(sys, Ts, error, message, tmp_path):
    with pytest.raises(error, match=message):
        cb.export_c(sys, tmp_path / "model.c", Ts)


def test_a_failed_write_leaves_the_old_files(tmp_path, monkeypatch):
    cb.export_c(SMALL, tmp_path / "model.c", 0.1)
    before, written = {file: file.read_bytes() for file in tmp_path.iterdir()}, []

    def full_at_the_second(descriptor):
        if written:
            raise OSError(28, "No space left on device")
        written.append(descriptor)

    monkeypatch.setattr(os, "fsync", full_at_the_second)
    with pytest.raises(OSError, match="model.c"):
        cb.export_c(SMALL, tmp_path / "model.c", 0.2)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("stems", "reason"),
    [
        (["time", "stdint", "string", "features", "unistd", "Signal"], "hides .* <{}.h>"),
        (["_X", "_x", "__model"], "reserved in C"),
        (["a__b", "model_"], r"reserved in C\+\+"),
        (["aux", "NUL", "com1", "Lpt9", "con"], "device on Windows"),
    ],
)
def test_a_reserved_stem_warns(stems, reason, tmp_path):
    for stem in stems:
        with pytest.warns(cb.BilinearWarning, match=reason.format(stem.lower())):
            cb.export_c(SMALL, tmp_path / stem, 0.1)
        assert f"void {stem}_step(" in (tmp_path / f"{stem}.c").read_text()


def diagnostics(folder, *arguments):
    """What a strict C compiler has against a file."""
    command = ["cc", *STRICT, "-fsyntax-only", *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False).stderr


@needs_compilers
def test_two_sources_share_a_file_with_each_other_and_with_macros(tmp_path):
    cb.export_c(cb.models.boost(2), tmp_path / "one.c", 1e-4)
    cb.export_c(cb.models.boost(3), tmp_path / "two.c", 1e-4)
    (tmp_path / "both.c").write_text('#include "one.c"\n#include "two.c"\n')
    macros = ["NX", "NU", "WIDTH", "A", "N", "X", "F", "OFFSET", "matrix", "dot", "ONE_WIDTH"]
    assert not diagnostics(tmp_path, "both.c", *(f"-D{macro}=1" for macro in macros))


@needs_compilers
@pytest.mark.parametrize(
    ("sys", "Ts"),
    [(cb.models.boost(3), 1e-4), (cb.models.boost(2), 2e-4), (2 * cb.models.boost(2), 1e-4)],
    ids=["states", "period", "tables"],
)
def test_a_mixed_pair_does_not_compile(sys, Ts, tmp_path):
    source, header = tmp_path / "model.c", tmp_path / "model.h"
    cb.export_c(cb.models.boost(2), source, 1e-4)
    old = {file: file.read_text() for file in (source, header)}
    unmarked = re.sub(".*EXPORT_ID.*", "", old[header])
    for file, text in [*old.items(), (header, unmarked)]:
        cb.export_c(sys, source, Ts)
        file.write_text(text)
        assert "different exports" in diagnostics(tmp_path, source.name)


def refuse_renames(monkeypatch, refused, error):
    """Make `os.replace` raise in the calls whose numbers, from 0, are in `refused`."""
    replace, calls = os.replace, itertools.count()

    def replace_or_raise(source, target):
        if next(calls) in refused:
            raise error
        replace(source, target)

    monkeypatch.setattr(os, "replace", replace_or_raise)


@pytest.mark.parametrize("error", [PermissionError(13, "in use"), KeyboardInterrupt()])
@pytest.mark.parametrize(("call", "existed"), [(0, True), (1, True), (1, False)])
def test_a_failed_rename_leaves_the_old_pair(call, existed, error, tmp_path, monkeypatch):
    if existed:
        cb.export_c(cb.models.boost(2), tmp_path / "model.c", 1e-4)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    refuse_renames(monkeypatch, [call], error)
    with pytest.raises(type(error)):
        cb.export_c(cb.models.boost(3), tmp_path / "model.c", 1e-4)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_an_old_file_that_cannot_be_put_back_is_kept(tmp_path, monkeypatch):
    cb.export_c(SMALL, tmp_path / "model.c", 0.1)
    before = (tmp_path / "model.c").read_bytes()
    refuse_renames(monkeypatch, [1, 2], PermissionError(13, "in use"))
    with pytest.raises(PermissionError, match="model.h") as failure:
        cb.export_c(SMALL, tmp_path / "model.c", 0.2)
    (kept,) = tmp_path.glob(".*.tmp")
    assert kept.read_bytes() == before
    assert kept.name in failure.value.__notes__[0]


@pytest.mark.parametrize("level", ["-O0", "-O2"])
def test_the_largest_jacobians_fit_in_a_megabyte_of_stack(level, tmp_path):
    n = 150
    sys = cb.BilinearSS(-np.eye(n), np.eye(n, k=1), np.ones(n), np.ones(n))
    cb.export_c(sys, tmp_path / "big.c", 0.01, jacobians=True)
    (tmp_path / "main.c").write_text(
        '#include "big.c"\nstatic double x[150], u[1], a[150 * 150], b[150];\n'
        "int main(void) { big_step(x, u); big_jacobians(x, u, a, b); return !(b[0] > 0); }\n"
    )
    subprocess.run(["cc", level, "main.c", "-o", "main", "-lm"], cwd=tmp_path, check=True)
    subprocess.run(["sh", "-c", "ulimit -s 1024 && ./main"], cwd=tmp_path, check=True)
