"""One triangle of a symmetric matrix is not taken as the whole without a warning."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from file_forms import refused, write
from oracles import assert_close

import control_bilinear as cb

K = 200.0 * np.array([[2, -1, 0], [-1, 2, -1], [0, -1, 1]])
M = np.array([[4, 1, 0], [1, 4, 1], [0, 1, 2]]) / 6
TIP = np.array([0, 0, 1])
halves = pytest.mark.parametrize("half", [np.triu, np.tril, sp.triu, sp.tril])


@halves
def test_a_bar_and_the_remedy(half, tmp_path):
    mass, stiffness = half(M), half(K)
    with pytest.warns(cb.BilinearWarning, match="triangle of M and of K") as got:
        cb.second_order(mass, None, stiffness, TIP, TIP)
    assert got[0].filename == __file__
    remedy = str(got[0].message).partition("pass ")[2].partition(" for each")[0]
    mass, stiffness = (eval(remedy, {"X": half(X), "scipy": scipy}) for X in (M, K))
    whole = cb.second_order(mass, None, stiffness, TIP, TIP)
    assert_close(whole.operating_point(1).outputs, [3 / 200], 1e-12)
    with refused("triangle of M and of K"):
        cb.load(write(tmp_path / "m.mat", {"M": half(M), "K": half(K), "B": TIP, "C": TIP}))


@pytest.mark.parametrize("name", ["M", "D", "K", "N_stiffness", "N_damping"])
@pytest.mark.parametrize("n", [2, 7, 30])
def test_any_one_matrix_of_any_size_and_units(name, n):
    rng = np.random.default_rng(n)
    root = rng.standard_normal((n, n)) * 10 ** rng.uniform(-3, 3, (n, 1))
    given = {"M": np.eye(n), "D": None, "K": np.eye(n), name: np.triu(root @ root.T)}
    with pytest.warns(cb.BilinearWarning, match=f"triangle of {name}"):
        cb.second_order(**given, B=np.ones(n), C=np.ones(n))


@pytest.mark.parametrize("names", ["MK", "EA"])
def test_matrix_market_files_marked_general(tmp_path, names):
    mass, stiffness = np.array([[4, 1], [1, 4]]), np.array([[2, -1], [-1, 2]])
    stiffness = -stiffness if names == "EA" else stiffness
    for name, X in zip(names + "BC", (mass, stiffness, [[1], [0]], [[0, 1]]), strict=True):
        listed = sp.tril(X) if name in names else sp.coo_array(X)
        scipy.io.mmwrite(tmp_path / f"{name}.mtx", listed, symmetry="general")
    with refused("half of a symmetric matrix.*Matrix Market"):
        cb.load(tmp_path)
    for path in (tmp_path / f"{name}.mtx" for name in names):
        path.write_text(path.read_text().replace("general", "symmetric"))
    expected = [0.2, 0.2, 1, 1] if names == "MK" else [0.04, 1]
    assert_close(np.sort(abs(cb.load(tmp_path).linear_part().poles()) ** 2), expected, 1e-12)


def test_half_of_a_diffusion_with_no_mass(tmp_path):
    line = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(6, 6))
    stored = {"A": sp.tril(sp.kronsum(line, line)), "B": np.ones(36), "C": np.ones(36)}
    with refused("triangle of A"):
        cb.load(path := write(tmp_path / "m.mat", stored))
    assert (stored["A"] != cb.load(path, A="A").A).nnz == 0


@halves
def test_the_constructors_warn(half):
    A, E = (
        sp.diags_array(d, offsets=[-1, 0, 1], shape=(20, 20)) for d in ([1.0, -2, 1], [1.0, 4, 1])
    )
    A, E, B = half(A.toarray()), half(E.toarray()) / 6, np.eye(20)[0]
    for build in (
        lambda: cb.BilinearSS(A, None, B, B, E=E),
        lambda: cb.descriptor(E, A, None, B, B),
    ):
        with pytest.warns(cb.BilinearWarning, match="triangle of E and of A") as got:
            (-build()).shifted(1)[0, 0]
        assert [warning.filename for warning in got] == [__file__]


@pytest.mark.parametrize("gain", [0.5, 1, 3])
def test_a_cascade_is_no_half(tmp_path, gain):
    A = gain * np.eye(8, k=-1) - np.eye(8)
    sys = cb.load(write(tmp_path / "m.mat", {"A": A, "B": np.eye(8, 1), "C": np.ones(8)}))
    np.testing.assert_equal(sys.A, A)
