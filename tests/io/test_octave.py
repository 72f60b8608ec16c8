import shutil
import subprocess

import numpy as np
import pytest
import scipy.sparse as sp
from oracles import assert_close, assert_same_system, changed
from plants import random_plant

import control_bilinear as cb

pytestmark = pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not installed")


def octave(folder, script):
    command = ["octave", "--no-window-system", "--norc", "--quiet", "--eval", script]
    subprocess.run(command, cwd=folder, check=True, timeout=60)


@pytest.mark.parametrize("form", ["-v6", "-v7", "-text", "-hdf5"])
def test_files_that_octave_writes(tmp_path, form):
    octave(
        tmp_path,
        f"""
        A = sparse([-1 2 0; 0 -3 1; 0.5 0 -4]); B = uint8([200 0; 0 1; 3 0]); C = [1 2 3];
        E = diag([1 2 3]); D = []; N = {{sparse(3, 1, 0.25, 3, 3), [0 1 0; 0 0 0; 0 0 2]}};
        note = 'any text'; save {form} cell.mat
        sys = struct('a', A, 'b', B, 'c', C, 'e', E, 'n', cat(3, full(N{{1}}), N{{2}}));
        save {form} struct.mat sys
        mkdir tables; cd tables
        csvwrite('A.csv', full(A)); dlmwrite('B.csv', B, ';'); save -ascii C.txt C
        csvwrite('E.csv', full(E)); csvwrite('N.csv', full([N{{:}}]));
        """,
    )
    expected = cb.BilinearSS(
        [[-1, 2, 0], [0, -3, 1], [0.5, 0, -4]],
        [0.25 * np.eye(3, k=-2), [[0, 1, 0], [0, 0, 0], [0, 0, 2]]],
        [[200, 0], [0, 1], [3, 0]],
        [1, 2, 3],
        E=np.diag([1, 2, 3]),
    )
    for name in ("cell.mat", "struct.mat", "tables"):
        assert_same_system(cb.load(tmp_path / name), expected)


def test_octave_reads_what_save_writes(tmp_path):
    plant = random_plant(5, mass=True)
    plant = changed(plant, A=sp.csc_array(plant.A))
    rom = cb.bilinear_reduce(plant, 2, "truncate")
    cb.save(plant, tmp_path / "plant.mat")
    cb.save(rom, tmp_path / "rom.mat")
    octave(
        tmp_path,
        r"""
        p = load('plant.mat'); r = load('rom.mat'); assert(issparse(p.A));
        y = -p.C * ((p.A + 0.3 * p.N{1} - 0.2 * p.N{2}) \ (p.B * [0.3; -0.2]));
        N2 = r.reduction_W' * p.N{2} * r.reduction_V;
        save -ascii -double y.txt y; save -ascii -double N2.txt N2
        save -v7 again.mat -struct r
        """,
    )
    assert_close(np.loadtxt(tmp_path / "y.txt"), plant.operating_point([0.3, -0.2]).outputs, 1e-12)
    assert_close(np.loadtxt(tmp_path / "N2.txt"), rom.N[1], 1e-12)
    assert cb.load(tmp_path / "again.mat").reduction.error == rom.reduction.error


#: A stand-in for the control package's classes, which are saved with these fields.
CLASSES = {
    "lti": "function s = lti(tsam), s = class(struct('tsam', tsam, 'name', 'abc'), 'lti'); end",
    "ss": """function s = ss(a, b, c, d, tsam)
        s = class(struct('a', a, 'b', b, 'c', c, 'd', d, 'e', []), 'ss', lti(tsam)); end""",
}
FORMS = ["-v6", "-v7", "-text", "-hdf5"]
WORKSPACE = cb.BilinearSS([[-1, 2], [0, -3]], None, [1, 0], [1, 2])


@pytest.fixture(scope="module")
def workspaces(tmp_path_factory):
    folder = tmp_path_factory.mktemp("octave")
    for name, source in CLASSES.items():
        (folder / f"@{name}").mkdir()
        (folder / f"@{name}/{name}.m").write_text(source)
    octave(
        folder,
        r"""
        A = 7 * eye(2); f = @(x) A * x; g = {@(x) f(x), @sin};
        A = [-1 2; 0 -3]; B = [1; 0]; C = 1:2; t = 0:0.1:1e3; N = 100; z = 1i; P = eye(2)(:, [2 1]);
        s = ['ab'; 'cd']; note = sprintf("x\n# name: A\n# type: scalar\n5\n"); k = find([1 0 1]);
        sys = ss(2 * A, B, [1 2], 4, 0); sampled = ss(A, B, [1 2], 0, 0.1);
        models = struct('A', {2 * A, A}, 'B', B, 'C', [1 2]); many = num2cell(1:12);
        many{11} = models(2);
        save -text f-text.mat A f g B C
        save -hdf5 f-hdf5.mat A f g B C
        for form = {'-v6', '-v7', '-text', '-hdf5'}
            name = @(stem) [stem form{1} '.mat'];
            save(form{1}, name('all'), 's', 'sys', 'A', 't', 'note', 'B', 'N', 'z', 'P', 'k', 'C');
            b = 3; save(form{1}, name('ss'), 'sys', 't', 'A', 'b');
            save(form{1}, name('sampled'), 'sampled');
            save(form{1}, name('models'), 'models', 'many');
        end
        """,
    )
    return folder


@pytest.mark.parametrize("form", ["-text", "-hdf5"])
def test_what_a_function_captured_is_not_the_model(workspaces, form):
    assert_same_system(cb.load(workspaces / f"f{form}.mat"), WORKSPACE)


@pytest.mark.parametrize("form", FORMS)
def test_ranges_objects_and_struct_arrays(workspaces, form):
    assert_same_system(cb.load(workspaces / f"all{form}.mat"), WORKSPACE)
    from_object = changed(WORKSPACE, A=2 * WORKSPACE.A, D=4)
    assert_same_system(cb.load(workspaces / f"ss{form}.mat"), from_object)
    with pytest.raises(ValueError, match="tsam would be ignored"):
        cb.load(workspaces / f"sampled{form}.mat")
    for name in ("models.2.A", "many.11.A"):
        assert_same_system(cb.load(workspaces / f"models{form}.mat", A=name), WORKSPACE)


@pytest.mark.parametrize("form", ["-v6", "-v7"])
def test_logical_matrices(tmp_path, form):
    octave(
        tmp_path,
        f"""
        A = [-2 1; 1 -2]; B = [true; false]; C = sparse(logical([1 1])); save {form} two.mat
        s.C = sparse(logical([0 0 1])); s.A = -speye(3); s.B = logical([1 0; 0 1; 1 1]);
        s.N = {{sparse(3, 3) > 0, sparse([1 2], [3 1], true, 3, 3)}}; s.D = [false true];
        save {form} three.mat s
        """,
    )
    two = cb.BilinearSS([[-2, 1], [1, -2]], None, [1, 0], [1, 1])
    N = [None, [[0, 0, 1], [1, 0, 0], [0, 0, 0]]]
    three = cb.BilinearSS(-np.eye(3), N, [[1, 0], [0, 1], [1, 1]], [0, 0, 1], [0, 1])
    assert_same_system(cb.load(tmp_path / "two.mat"), two)
    assert_same_system(cb.load(tmp_path / "three.mat"), three)
