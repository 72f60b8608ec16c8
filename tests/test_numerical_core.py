"""Parts of the numerical core whose faults the results of ordinary plants do not show."""

from types import SimpleNamespace

import numpy as np
import oracles
import pytest
import scipy.linalg as la
from oracles import assert_close
from plants import convection, random_plant

import control_bilinear as cb
from control_bilinear.equation.gramians import Gramians
from control_bilinear.equation.realization import Couplings, Realization
from control_bilinear.equation.schur import Triangular
from control_bilinear.equation.steps import make_step
from control_bilinear.reduction import pseudo
from control_bilinear.solvers.criteria import Accuracy, Criterion, settle
from control_bilinear.solvers.sparse import compression, solver


def test_a_window_on_a_chain_whose_gain_comes_long_after_it():
    # The poles are fast beside the window, but a Lyapunov solve would cancel all digits.
    A = Triangular(20 * np.eye(12, k=1) - np.eye(12))
    nodes, weights = np.polynomial.legendre.leggauss(40)
    flows = np.array([la.expm(A.matrix * (1 + t) / 4) for t in nodes])
    integral = np.tensordot(weights / 4, flows @ flows.mT, 1)
    assert_close(make_step(A, A, cb.TimeWindow(0, 0.5)).apply(np.eye(12)), integral, 1e-11)


@pytest.mark.parametrize("symmetric", [False, True])
def test_the_bases_of_a_plant_with_a_mass_matrix(symmetric):
    plant = random_plant(5, mass=True)
    if symmetric:
        plant = oracles.changed(
            plant,
            A=-plant.A @ plant.A.T - np.eye(5),
            E=plant.E @ plant.E.T,
            N=0.2 * np.array(plant.N),
        )
    rom = cb.bilinear_reduce(plant, 3, "truncate")
    V, W = rom.reduction.V, rom.reduction.W
    assert_close(W.T @ plant.E @ V, np.eye(3), 1e-9)
    assert_close(W.T @ plant.A @ V, rom.A, 1e-9)


def test_two_poor_compressions_that_agree_have_not_settled():
    criterion = Criterion(lambda result, worse: Accuracy(abs(result - worse), 1e-3))
    rounds = [(5.0, 0.9), (5.0, 0.2), (7.0, 0.02), (7.0001, 0.002), (8.0, 0.0002)]
    verdict = settle(rounds, criterion)
    assert (verdict.result, verdict.settled) == (7.0001, True)


def test_the_report_counts_the_error_of_the_compression(monkeypatch):
    monkeypatch.setattr(solver, "_MAX_DENSE_FALLBACK_STATES", 0)

    def squared_error(gap):
        def measured_from(self, worse):
            return Gramians(self.form, self.spec, gap * self.norm, self.equation)

        monkeypatch.setattr(Gramians, "measured_from", measured_from)
        rom = cb.bilinear_reduce(convection(12, 10), 3, "truncate", solver="sparse")
        return rom.reduction.relative_error**2

    # Both gaps are small enough to accept, so the compression is the same.
    assert squared_error(3e-4) - squared_error(0) == pytest.approx(3e-4**2, rel=1e-6, abs=0)


def test_unstable_poles_of_a_projection_are_split_off_without_changing_the_rest():
    rng = np.random.default_rng(0)
    T, poles = rng.standard_normal((5, 5)), np.array([-1, 2, -3, 4, -5.0])
    B, C = rng.standard_normal((2, 5))
    model = Realization(
        T * poles @ la.inv(T), Couplings(np.zeros((0, 5, 5))), T @ B[:, None], C[None] @ la.inv(T)
    )
    basis = SimpleNamespace(model=model, product=SimpleNamespace(symmetric=False))
    form = compression.Compression._form(
        SimpleNamespace(_basis=basis, _interval=None, _stable=True)
    )
    gain = -form.C @ la.solve(form.A.matrix, form.B)
    assert gain.item() == pytest.approx(-(B * C / poles)[poles < 0].sum())


def test_extrapolation_shortens_the_refit(monkeypatch):
    def sweeps():
        return cb.bilinear_reduce(
            random_plant(10, 3, 3), 4, "pseudo", cb.TimeWindow(0, 1)
        ).reduction.iterations

    accelerated = sweeps()
    monkeypatch.setattr(pseudo, "_extrapolate", lambda results, steps: results[-1])
    assert accelerated < 0.7 * sweeps()
