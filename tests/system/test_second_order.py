import numpy as np
import pytest
import scipy.sparse as sp
from oracles import assert_close
from real_plants import cooling_plate, variable_damper

import control_bilinear as cb

M, D, K, ND, NS = np.random.default_rng(0).standard_normal((5, 3, 3))
B, C, CV = np.arange(6.0).reshape(3, 2), np.eye(2, 3), np.ones((2, 3))
GOOD = {"M": M, "D": D, "K": K, "B": B, "C": C}


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_it_obeys_newton(form):
    sys = cb.second_order(
        form(M), D, form(K), B, C, Cv=CV, N_damping=[form(ND), None], N_stiffness=[NS, 2 * NS]
    )
    q, v, u = np.array([1, -2, 3]), np.array([0.5, 0.1, -1]), np.array([0.7, -0.4])
    force = B @ u - (D + u[0] * ND) @ v - (K + (u[0] + 2 * u[1]) * NS) @ q
    assert_close(sys.dynamics(0, [*q, *v], u), [*v, *np.linalg.solve(M, force)], 1e-13)
    assert_close(sys.output(0, [*q, *v], u), C @ q + CV @ v, 1e-15)
    assert sp.issparse(sys.A) == sp.issparse(sys.E) == (form is sp.csr_array)


def test_what_may_be_left_out():
    sys = cb.second_order(M, None, 0, None, None, Cv=CV, N_stiffness=[NS, None], states=list("abc"))
    assert sys.shape == (2, 2)
    assert not (sys.A[3:].any() or sys.B.any() or sys.C[:, :3].any())
    assert sys.state_labels == ["a", "b", "c", "a'", "b'", "c'"]
    assert cb.second_order(**GOOD, states=list("abcdef")).state_labels == list("abcdef")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"M": np.ones((3, 2))}, "M has shape"),
        ({"M": np.diag([1, 1, 0])}, "M is singular.*descriptor"),
        ({"D": 0.1}, r"D has shape \(1, 1\); expected \(3, 3\)"),
        ({"K": np.nan * K}, "K contains NaN"),
        ({"B": np.ones(6)}, r"B has shape \(6, 1\); expected \(3, 1\)"),
        ({"Cv": np.ones(3)}, r"Cv has shape \(1, 3\); expected \(2, 3\)"),
        ({"C": None}, "C and Cv"),
        ({"N_damping": ND}, "N_damping holds 1 matrices"),
        ({"N_stiffness": [None, np.eye(2)]}, r"N_stiffness\[1\] has shape"),
        ({"states": ["a"]}, "states has 1 names"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        cb.second_order(**GOOD | changes)


def test_the_damper_chain_yields_as_its_springs_in_series():
    assert variable_damper().operating_point([200, 1]).outputs == pytest.approx([50 / 1e4])


def test_the_plate_rests_at_the_air_and_nears_the_coolant():
    plant = cooling_plate(200).plant
    assert plant.operating_point(0).states == pytest.approx(298)
    assert plant.operating_point([1e7, 1e7, 0, 0]).outputs == pytest.approx(288, abs=0.2)
