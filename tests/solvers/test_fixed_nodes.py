"""Nodes that a penalty fixes, against the plant with those nodes eliminated."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import control_bilinear as cb


def rods(n, penalties, c=1, value=None, lumped=False):
    """A rod with {node: penalty}, and the same without those nodes.

    The first node is held at 0, at 2 for the `value` 'drift', or at u for 'B'.
    """
    h, ends = 1 / (n - 1), np.r_[0.5, np.ones(n - 2), 0.5]
    beside = sp.eye_array(n, k=1) + sp.eye_array(n, k=-1)
    K = sp.csr_array(c / h * (sp.diags_array(2 * ends) - beside))
    E = sp.csr_array(h * sp.diags_array(ends if lumped else 4 / 6 * ends))
    E = E if lumped else sp.csr_array(E + h / 6 * beside)
    last, p = np.eye(1, n, n - 1)[0], np.zeros(n)
    p[list(penalties)] = list(penalties.values())
    N, free = sp.csr_array(sp.diags_array(-last)), np.flatnonzero(p == 0)

    def rod(A, N, E, last, load):
        B, drift = load if value == "B" else last, 2 * load * (value == "drift")
        return cb.BilinearSS(A, N, B, last, E=E, drift=drift)

    cut = (M[free][:, free] for M in (-K, N, E))
    whole = rod(-K - sp.diags_array(p), N, E, last, p * np.eye(1, n)[0])
    return whole, rod(*cut, last[free], -K[:, [0]].toarray()[free, 0])


def linear_norm(sys):
    sys = sys.linear_part()
    P = la.solve_continuous_lyapunov(sys.A, -sys.B @ sys.B.T)
    return np.sqrt(np.trace(sys.C @ P @ sys.C.T))


@pytest.mark.parametrize(("n", "c", "p", "norm"), [(3, 1, 1e30, 1.3732), (101, 0.01, 1e12, 20.878)])
def test_known_norms(n, c, p, norm):
    assert cb.h2_norm(rods(n, {0: p}, c)[0], terms=1) == pytest.approx(norm, rel=1e-4)


@pytest.mark.parametrize("p", [1e8, 1e13, 1e19, 1e30])
@pytest.mark.parametrize(("n", "solver"), [(5, "dense"), (70, "sparse")])
def test_norm_with_two_penalties(n, solver, p):
    whole, cut = rods(n, {0: p, n // 2: 1e10})
    assert cb.h2_norm(whole, terms=1, solver=solver) == pytest.approx(linear_norm(cut), rel=1e-5)


def test_norm_of_a_dense_plant_without_a_mass_matrix():
    whole, cut = rods(9, {0: 1e24}, value="B", lumped=True)
    folded = whole.linear_part()
    plant = cb.BilinearSS(folded.A, None, folded.B, folded.C)
    assert cb.h2_norm(plant) == pytest.approx(linear_norm(cut), rel=1e-6)


@pytest.mark.parametrize("value", [None, "drift", "B"])
def test_truncation(value):
    pair = rods(20, {0: 1e30}, value=value, lumped=True)
    whole, cut = (cb.bilinear_reduce(rod, 3, "truncate", terms=2).reduction for rod in pair)
    assert whole.relative_error == pytest.approx(cut.relative_error, rel=1e-4)
    assert whole.project(whole.V) == pytest.approx(np.eye(3), abs=1e-6)


def test_a_fast_pole_that_the_output_sees_is_kept():
    plant = cb.BilinearSS([[-1e13, 1], [1, -1]], None, [1e13, 0], [1, 1])
    assert cb.h2_norm(plant) == pytest.approx(np.sqrt(1e13 / 2), rel=1e-6)


def test_a_fast_cascade_is_kept():
    plant = cb.BilinearSS(
        [[-1e12, 0, 0], [1e12, -1e12, 0], [0, 1, -1]], None, [1e12, 0, 0], [0, 1, 1]
    )
    assert cb.h2_norm(plant) == pytest.approx(np.sqrt(1e12 / 4), rel=1e-6)


@pytest.mark.parametrize("value", [None, "drift", "B"])
def test_steady_state(value):
    whole, cut = (rod.operating_point(0.5).outputs for rod in rods(9, {0: 1e30}, value=value))
    assert whole == pytest.approx(cut, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "value", "method", "interval"),
    [
        (101, None, "optimal", cb.TimeWindow(0, 2)),
        (20, "drift", "matchdc", None),
        (250, "B", "truncate", None),
    ],
)
def test_reduction_for_inputs(n, value, method, interval):
    pair = rods(n, {0: 1e30}, value=value, lumped=value is not None)
    whole, cut = (
        cb.bilinear_reduce(rod, 3, method, interval, inputs=cb.InputRange(0, 1)).reduction
        for rod in pair
    )
    assert whole.simulated_error == pytest.approx(cut.simulated_error, rel=0.1)
    assert whole.horizon == pytest.approx(cut.horizon, rel=0.1)
    assert whole.project(whole.V) == pytest.approx(np.eye(3), abs=1e-6)


@pytest.mark.parametrize("value", ["drift", "B"])
def test_simulation(value):
    t, huge, mild = np.linspace(0, 2, 41), *(rods(3, {0: p}, value=value)[0] for p in (1e30, 1e7))
    ours, exact = (cb.forced_response(rod, t, np.sin(3 * t) ** 2).y for rod in (huge, mild))
    assert ours == pytest.approx(exact, abs=1e-5)
    assert cb.step_response(huge).t[-1] == pytest.approx(cb.step_response(mild).t[-1], rel=0.1)
