"""The barrier's derivatives, the Gauss-Newton matrix, and the coordinates that they make."""

import numpy as np
import oracles
import pytest
import scipy.linalg as la
from oracles import assert_close
from plants import random_plant

import control_bilinear as cb
from control_bilinear.equation.error import Candidate
from control_bilinear.equation.gramians import Gramians
from control_bilinear.equation.realization import Realization
from control_bilinear.equation.schur import SchurForm
from control_bilinear.equation.spec import NormSpec
from control_bilinear.reduction.optimal import preconditioner
from control_bilinear.reduction.optimal.curvature import Curvature
from control_bilinear.reduction.optimal.h2 import H2Objective
from control_bilinear.reduction.optimal.margin import Barrier
from control_bilinear.reduction.task import Task
from control_bilinear.system.dynamics import Dynamics

INTERVALS = [None, cb.TimeWindow(0, 1), cb.TimeWindow(0.3, 2), cb.FrequencyBand(0.5, 3)]
MATRICES = {
    "complex poles": random_plant(4, seed=3).A,
    "defective": np.array([[-0.5, 1, 2], [0, -0.5, 3], [0, 0, -2]]),
}


def differences(function, x, step=1e-6):
    """The central differences in each entry of x, one to a row."""
    units = step * np.eye(x.size).reshape(-1, *x.shape)
    return np.array([np.ravel(function(x + h) - function(x - h)) / (2 * step) for h in units])


def candidate(plant, model, interval):
    plant, model = (Realization.of(Dynamics.of(sys)) for sys in (plant, model))
    gramians = Gramians(SchurForm.of(plant), NormSpec(interval))
    return Candidate(gramians, Candidate(gramians, model).balanced())


@pytest.mark.parametrize("A", MATRICES.values(), ids=MATRICES)
def test_the_barrier_and_its_derivatives(A):
    barrier, eye = Barrier(-0.1, 0.3, 2.0), np.eye(len(A))

    def determinants(A):
        slack = -0.2 * np.kron(eye, eye) - np.kron(A, eye) - np.kron(eye, A)
        return 0.3 * np.log(la.det(slack + 2 * np.kron(eye, eye)) / la.det(slack))

    assert barrier.value(la.eigvals(A)) == pytest.approx(determinants(A))
    gradient = barrier.gradient(A, la.eigvals(A))
    assert_close(gradient.ravel(), differences(determinants, A).ravel(), 1e-7)
    near = Barrier(-0.1, 0.3, 1e9)  # the Hessian leaves out the part that a far reach removes
    expected = differences(lambda A: near.gradient(A, la.eigvals(A)), A)
    assert_close(barrier.hessian(A), expected, 1e-6)


@pytest.mark.parametrize("interval", INTERVALS, ids=str)
@pytest.mark.parametrize("coupled", [True, False])
def test_the_matrix_gives_the_distance_to_a_nearby_model(interval, coupled):
    sys = random_plant(3, 2, 3, seed=5, coupling=0.9 * coupled + 1e-6)
    base = candidate(sys, sys, interval)
    M, model = Curvature(base).matrix(coupled), base.model
    parts = [model.A, model.B, model.C, model.N.stack]
    ends = np.cumsum([part.size for part in parts])

    def moved(step):
        steps = np.split(np.pad(step, (0, ends[-1] - len(step))), ends[:-1])
        A, B, C, N = (part + h.reshape(part.shape) for part, h in zip(parts, steps, strict=True))
        return cb.BilinearSS(A, N, B, C)

    values, vectors = la.eigh(M)
    # A change of coordinates moves nothing. Any other step is measured within the rule's accuracy.
    assert abs(values[:9]).max() < 1e-10 * values[-1] < values[9]
    for k in (9, 15, -1):
        step = 1e-5 * vectors[:, k] / np.sqrt(values[k])
        assert 0.9 < oracles.error(moved(0 * step), moved(step), interval) / 1e-5 < 1.25


@pytest.mark.parametrize("most", [700, 25, 0], ids=["with N", "without N", "diagonal"])
@pytest.mark.parametrize("weight", [0, 0.1])
def test_the_slope_in_a_chart(most, weight, monkeypatch):
    monkeypatch.setattr(preconditioner, "_MAX_PARAMETERS", most)
    base = candidate(random_plant(5), random_plant(3, seed=1), cb.TimeWindow(0, 1))
    chart = H2Objective(Task(base.plant, -0.2), base.model).chart(base, weight)
    position, direction = np.random.default_rng(0).standard_normal((2, len(chart.origin.slope)))
    position *= 1e-4
    expected = differences(
        lambda t: chart.evaluate(position + t * direction).value, np.zeros(1), 1e-8
    )
    assert chart.evaluate(position).slope @ direction == pytest.approx(expected.item(), rel=1e-5)


def test_the_diagonal_alone_finds_the_same_optimum(monkeypatch):
    plant, band = cb.models.heat(5, 0.7), cb.FrequencyBand(10, 60)
    whole = cb.bilinear_reduce(plant, 4, interval=band).reduction
    monkeypatch.setattr(preconditioner, "_MAX_PARAMETERS", 0)
    diagonal = cb.bilinear_reduce(plant, 4, interval=band).reduction
    assert diagonal.error == pytest.approx(whole.error, rel=1e-5)
    assert diagonal.iterations > 2 * whole.iterations


@pytest.mark.parametrize("factor", [-1, np.nan])
def test_a_useless_matrix_only_slows_the_descent(factor, monkeypatch):
    matrix = Curvature.matrix
    monkeypatch.setattr(Curvature, "matrix", lambda *args: factor * matrix(*args))
    rom = cb.bilinear_reduce(cb.models.illustrative(), 2, interval=cb.TimeWindow(0, 0.5), terms=4)
    assert rom.reduction.error == pytest.approx(0.196495, rel=1e-4)
