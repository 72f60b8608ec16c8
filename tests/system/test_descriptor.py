import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from oracles import assert_close, assert_same_system, dense
from plants import random_plant
from real_plants import rc_matrices, rc_network
from scipy.sparse.linalg import splu

import control_bilinear as cb


def frozen(model, u, s):
    """For a constant input, s times the Laplace transform of the response from rest."""
    if isinstance(model, cb.BilinearSS):
        model = {key: getattr(model, key) for key in [*"EANBCD", "drift", "offset"]}
    pencil = s * sp.csc_array(model["E"]) - sp.csc_array(model["A"])
    for uk, Nk in zip(u, model["N"], strict=True):
        pencil = pencil if Nk is None else pencil - uk * sp.csc_array(Nk)
    solve, x = splu(sp.csc_array(pencil, dtype=complex, copy=True)).solve, np.zeros(pencil.shape[0])
    for _ in range(4):  # refinement makes up for the units
        x = x + solve(model["B"] @ u + model.get("drift", 0) - pencil @ x)
    return model["C"] @ x + model.get("D", np.zeros((1, len(u)))) @ u + model.get("offset", 0)


def assert_equivalent(sys, model, tol=1e-10, rate=1):
    for u, s in [([0.3, -0.2], 0.1), ([-0.7, 0.9], 1 + 2j), ([1.5, 0.4], 30j)]:
        u = np.array(u[: sys.ninputs])
        assert_close(frozen(sys, u, rate * s), frozen(model, u, rate * s), tol)


def semi_explicit(n=4, k=3, seed=0):
    """Input 0 scales states in the first n equations; input 1 and the drift enter all."""
    rng = np.random.default_rng(seed)
    N = la.block_diag(rng.standard_normal((n, n)), np.zeros((k, k)))
    B = rng.standard_normal((n + k, 2))
    B[n:, 0] = 0
    return {
        "E": la.block_diag(np.eye(n) + 0.3 * rng.standard_normal((n, n)), np.zeros((k, k))),
        "A": rng.standard_normal((n + k, n + k)) - 4 * np.eye(n + k),
        "N": [N, 0 * N],
        "B": B,
        "C": rng.standard_normal((2, n + k)),
        "D": rng.standard_normal((2, 2)),
        "drift": rng.standard_normal(n + k),
        "offset": rng.standard_normal(2),
    }


def transformed(model, T, S):
    """The equations combined by T, and the variables by S."""
    changed = {key: T @ model[key] @ S for key in "EA"}
    changed |= {key: T @ model[key] for key in ("B", "drift") if key in model}
    N = [None if Nk is None else T @ Nk @ S for Nk in model["N"]]
    return model | changed | {"N": N, "C": model["C"] @ S}


def disguised(model, mixed, decades, seed=0):
    rng, n = np.random.default_rng(seed), model["A"].shape[0]
    if mixed:
        model = transformed(model, *(rng.standard_normal((n, n)) for _ in "TS"))
    units = (sp.diags_array(10 ** rng.uniform(-decades, decades, n)) for _ in "TS")
    return transformed(model, *units)


@pytest.mark.parametrize("decades", [0, 12])
@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("size", [(4, 3), (1, 1), (25, 15)])
def test_any_coordinates_and_units(size, mixed, decades):
    model = semi_explicit(*size)
    sys = cb.descriptor(**disguised(model, mixed, decades))
    assert sys.nstates == size[0]
    assert not sp.issparse(sys.A)
    assert_equivalent(sys, model, 1e-9)


@pytest.mark.parametrize("decades", [0, 9])
@pytest.mark.parametrize("floating", [0, 40])
def test_a_network_stays_sparse(floating, decades):
    model = rc_matrices(400, floating)
    sys = cb.descriptor(**disguised(model, False, decades))
    assert sys.nstates == 360 - floating
    assert sys.A.nnz < 5 * model["A"].nnz
    assert_equivalent(sys, model, 1e-9, rate=1e3)


@pytest.mark.slow
def test_ten_thousand_nodes():
    sys = rc_network(10_000, floating=300)
    assert sys.nstates == 8700
    assert sys.A.nnz < 100_000
    assert (sys.A != sys.A.T).nnz == 0
    assert_equivalent(sys, rc_matrices(10_000, 300), 1e-9, rate=1e2)


def test_a_long_chain_of_floating_capacitors():
    n, rng = 2000, np.random.default_rng(0)
    branches, ends = sp.eye_array(n - 1, n) - sp.eye_array(n - 1, n, k=1), np.eye(n)[[0, -1]]
    E, G = (branches.T @ sp.diags_array(rng.uniform(1, 9, n - 1)) @ branches for _ in "EG")
    model = {"E": E, "A": -G - sp.diags_array(ends.sum(0)), "N": [None], "B": ends[:1].T, "C": ends}
    sys = cb.descriptor(**model)
    assert sys.nstates == n - 1
    assert sys.A.nnz < 10 * n
    assert_equivalent(sys, model, 1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_random_circuits_have_the_index_of_their_graph(seed):
    rng, rank = np.random.default_rng(seed), np.linalg.matrix_rank

    def branches(count):
        ends = np.array([rng.choice(10, 2, replace=False) for _ in range(count)])
        return (np.eye(10)[ends[:, 0]] - np.eye(10)[ends[:, 1]]).T[1:]

    C, R, L, V = map(branches, (6, 8, 2, 1))
    currents = np.hstack([L, V])
    G = R * 10 ** rng.uniform(-6, 3, 8) @ R.T
    model = {
        "E": la.block_diag(C * 10 ** rng.uniform(-12, -3, 6) @ C.T, 1e-3, 1e-6, 0),
        "A": np.block([[-G, -currents], [currents.T, -np.diag([1, 1, 0])]]),
        "N": [None],
        "B": -np.eye(12, 1, -11),
        "C": np.eye(9, 12),
    }
    # Index 1: no cut of inductors alone, and no loop of capacitors through the source.
    if rank(np.hstack([C, R, V])) == 9 and rank(np.hstack([C, V])) > rank(C):
        sys = cb.descriptor(**disguised(model, False, 6))
        assert sys.nstates == rank(C) + 2
        assert_equivalent(sys, model, 1e-6, rate=1e5)
    else:
        with pytest.raises(ValueError, match="index above 1"):
            cb.descriptor(**disguised(model, False, 6))


def test_the_names_tell_which_states_remain():
    E = la.block_diag([[1e-12, -1e-12], [-1e-12, 1e-12]], 0, 1e3)
    sys = cb.descriptor(E, -np.eye(4), None, np.ones(4), np.ones(4), states=list("abcd"))
    assert sys.state_labels == ["a - b", "d"]
    geared = cb.descriptor([[2, 1], [0, 0]], -np.eye(2), None, [1, 1], [1, 1])
    assert geared.state_labels == ["x[0] + 0.5*x[1]"]


def test_a_regular_mass_changes_nothing():
    plant = random_plant(4, mass=True)
    assert_same_system(cb.descriptor(plant.E, plant.A, plant.N, plant.B, plant.C), plant)


def switch(**changes):
    """x' = -x + w2 + u, with w1 = x / 2 and w2 = u w1: bilinear, though N is on a constraint."""
    return {
        "E": np.diag([1.0, 0, 0]),
        "A": np.array([[-1, 0, 1], [1, -2, 0], [0, 0, -1.0]]),
        "N": [np.outer([0, 0, 1], [0, 1.0, 0])],
        "B": np.eye(3, 1),
        "C": np.array([[0, 1.0, 0]]),
    } | changes


@pytest.mark.parametrize("mixed", [False, True])
def test_couplings_that_stay_bilinear(mixed):
    sys = cb.descriptor(**disguised(switch(), mixed, 6))
    assert (sys.N[0] / sys.E).item() == pytest.approx(0.5)
    assert_equivalent(sys, switch())


FAULTS = [
    (
        {"C": np.array([[0, 0, 1.0]])},
        r"N\[0\] acts on the algebraic equation \[2\], so output \[0\]",
    ),
    ({"N": [np.diag([0, 1.0, 0])]}, r"not be bilinear: in equation \[1\], N\[0\]"),
    ({"B": np.eye(3, 1, -1)}, r"in equation \[2\], N\[0\].*input 0.*equations \[1, 2\]"),
    ({"A": np.array([[-1, 1, 1], [1, 0, 0], [0, 0, -1.0]])}, r"index above 1.*equation \[1\]"),
    ({"A": np.array([[-1, 1, 0], [1, 0.1, 0.3], [0, 0.7, 2.1]])}, r"index.*equations \[1, 2\]"),
    ({"E": np.zeros((3, 3))}, "E is zero"),
]


@pytest.mark.parametrize(("changes", "message"), FAULTS)
def test_refusals_name_the_equations(changes, message):
    with pytest.raises(ValueError, match=message):
        cb.descriptor(**disguised(switch(**changes), False, 9))
    with pytest.raises(ValueError, match="not be bilinear|index above 1|E is zero"):
        cb.descriptor(**disguised(switch(**changes), True, 9))


def test_a_weak_term_that_is_not_bilinear_is_not_dropped():
    model = semi_explicit()
    model["N"][0][5, 5] = 1e-20
    with pytest.raises(ValueError, match=r"in equation \[5\], N\[0\]"):
        cb.descriptor(**model)


def test_the_constructor_points_here():
    model = switch()
    with pytest.raises(ValueError, match=r"E is singular.*descriptor\("):
        cb.BilinearSS(**model)
    assert_close(dense(cb.descriptor(**model).A), [[-1]], 1e-15)
