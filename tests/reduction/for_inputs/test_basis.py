"""The projection of a large plant, judged by stepping the plant on inputs that it never saw."""

import numpy as np
import plants
import pytest
import scipy.sparse as sp
from design_plants import conduction

import control_bilinear as cb
from control_bilinear._arguments.signals import Samples
from control_bilinear._runtime.progress import SILENT
from control_bilinear.reduction.for_inputs.basis import make_reference
from control_bilinear.reduction.for_inputs.scenario import read_scenario
from control_bilinear.simulation.integrator import integrate_all
from control_bilinear.system.dynamics import Dynamics

TOL = 1e-3


def projected(sys, inputs, stop, start=None):
    """The reference for a model whose error is five times `TOL`."""
    starts = None if start is None else np.reshape(start, (-1, 1))
    scenario = read_scenario(sys, inputs, None, cb.TimeWindow(0, stop), starts)
    with np.errstate(all="ignore"):
        return make_reference(sys, scenario, lambda _: 5 * TOL, None, "sparse", SILENT)


def responses(sys, small, signal):
    """The outputs of the plant and of its reference, whose zero state is the plant's start."""
    start = small.scenario.starts
    y, yr = (
        integrate_all(model, [signal], x0, 1e-8, False)[0].outputs
        for model, x0 in ((Dynamics.of(sys), start), (small.dynamics, small.starts))
    )
    return y, yr + sys.C @ start[0]


def chirp(low, high, stop, inputs):
    phase = np.linspace(0, 1, 41)
    waves = np.sin(15 * phase[:, None] ** 2 + np.arange(inputs))
    return Samples(stop * phase, low + (high - low) * (1 + waves) / 2)


def judged(sys, low, high, stop, start=None):
    """A reference, and its true error."""
    small = projected(sys, cb.InputRange(low, high), stop, start)
    y, yr = responses(sys, small, chirp(low, high, stop, sys.ninputs))
    return small, (np.linalg.norm(y - yr, axis=0) / np.linalg.norm(y - y.mean(0), axis=0)).max()


def in_other_units(sys):
    rng = np.random.default_rng(1)
    left, right = (sp.diags_array(10 ** rng.uniform(-6, 6, sys.nstates)) for _ in range(2))
    A, E, *N = (left @ M @ right for M in (sys.A, sys.E, *sys.N))
    return cb.BilinearSS(A, N, left @ sys.B, sys.C * [[1e9], [1e-9]] @ right, E=E)


def all_states_seen(sys):
    return cb.BilinearSS(sys.A, sys.N, sys.B, np.eye(sys.nstates))


CASES = {
    "heat": (lambda: cb.models.heat(15), -30, 0, 0.4),
    "skewed mass": (lambda: plants.nonsymmetric_mass(16), -10, 0, 0.2),
    "units": (lambda: in_other_units(plants.nonsymmetric_mass(16)), -10, 0, 0.2),
    "Carleman": (lambda: cb.models.rc_ladder(14), 0, 1, 3),
    "many outputs": (lambda: all_states_seen(cb.models.heat(20)), -30, 0, 0.4),
    "structure": (lambda: plants.spring_chain(150), -1, 1, 20),
}


@pytest.mark.parametrize("case", CASES)
def test_a_small_model_serves_other_inputs(case):
    build, *span = CASES[case]
    small, error = judged(build(), *span)
    assert small.is_projected
    assert small.settled
    assert small.error <= TOL
    assert error <= 3 * TOL


def test_it_reaches_the_fastest_modes():
    """A sensor beside a heater answers a step within a millionth of the window."""
    n = 2000
    A = n**2 * sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n))
    sys = cb.BilinearSS(A, -sp.eye_array(n), n**2 * np.eye(n, 1), np.eye(1, n, 1))
    small = projected(sys, cb.InputRange(0, 1), 1)
    y, yr = responses(
        sys, small, Samples(np.append(0, np.geomspace(1e-7, 1, 29)), np.ones((30, 1)))
    )
    assert small.model.order < 100
    assert abs(y - yr).max() < 3 * TOL * y.max()


def test_a_plant_that_does_not_compress_is_taken_whole():
    small, error = judged(plants.random_plant(40, mass=True), -1, 1, 10)
    assert (small.is_projected, small.model.order) == (False, 40)
    assert error < 1e-6


def assert_inverse_maps(small, atol):
    eye = np.eye(small.model.order)
    np.testing.assert_allclose(small.projector(eye).T @ small.field(eye), eye, atol=atol)


def test_kelvin_with_a_drift_and_a_start():
    flow = plants.nonsymmetric_mass(14)
    rest = np.full(flow.nstates, 300.0)
    B, drift = 0.01 * flow.B[:, 0] - flow.N[0] @ rest, -flow.A @ rest
    sys = cb.BilinearSS(flow.A, flow.N, B, flow.C, E=flow.E, drift=drift)
    start = rest + 0.01 * np.cos(np.arange(flow.nstates) / 30)
    small, error = judged(sys, -10, 0, 0.2, start)
    assert small.settled
    assert error <= 3 * TOL
    assert_inverse_maps(small, 1e-6)


@pytest.mark.slow
def test_a_conserved_quantity():
    sys, start = cb.models.fokker_planck(11, 9), cb.models.stationary_density(11, 9)
    small, error = judged(sys, -0.5, 0.5, 2, start)
    assert small.settled
    assert error <= 3 * TOL


@pytest.mark.slow
@pytest.mark.parametrize(
    ("low", "high", "kind", "message"),
    [(0, 0, ValueError, "no output moves"), (500, 1000, cb.UnstableSystemError, "blows up")],
)
def test_a_large_plant_at_rest_or_blowing_up_is_refused(low, high, kind, message):
    with pytest.raises(kind, match=message):
        cb.bilinear_reduce(
            cb.models.heat(24), 3, interval=cb.TimeWindow(0, 1), inputs=cb.InputRange(low, high)
        )


@pytest.mark.slow
def test_outputs_that_never_move_stay_still():
    field, start = cb.models.fokker_planck(20, 20), cb.models.stationary_density(20, 20)
    A, *N = (sp.block_diag([M, [[-1]]]) for M in (field.A, *field.N))
    idle = np.eye(401)[400]
    sys = cb.BilinearSS(A, N, None, [[*field.C[0], 0], 1 - idle, idle])
    small = projected(sys, cb.InputRange(-0.5, 0.5), 2, [*start, 0])
    assert small.settled
    outputs = responses(sys, small, chirp(-0.5, 0.5, 2, sys.ninputs))[1]
    np.testing.assert_allclose(outputs[:, 1], start.sum(), rtol=1e-7)
    assert not outputs[:, 2].any()


def test_a_structure_is_stable_at_the_ends_of_the_range():
    small = projected(plants.spring_chain(150), cb.InputRange(-1, 1), 20)
    A, (N,) = small.dynamics[:2]
    assert max(np.linalg.eigvals(A + u * N).real.max() for u in (-0.99, 0, 0.99)) < 0


@pytest.mark.slow
@pytest.mark.usefixtures("data")
def test_the_rail_keeps_its_slow_pole_stable():
    small = projected(plants.rail(1357, 1000), cb.InputRange(0, 1), 3000)
    assert small.settled
    assert np.linalg.eigvals(small.dynamics.A).real.max() < 0


def with_fixed_nodes(plant):
    """One more node, held at zero as in finite elements; and equations of different scales."""
    n = plant.nstates
    rows = sp.diags_array(2.0 ** (np.arange(n + 1) % 5))
    mass = sp.diags_array([0.1, 1, 0.1], offsets=[-1, 0, 1], shape=(n, n))
    column = sp.csr_array(np.eye(n, 1, -n // 2))
    A, E, *N = (
        rows
        @ sp.block_array([[sp.csr_array(M), weight * column], [None, corner * sp.eye_array(1)]])
        for M, weight, corner in [(plant.A, 50, -1), (mass, 0.2, 1)]
        + [(Nk, 0, 0) for Nk in plant.N]
    )
    return cb.BilinearSS(A, N, rows @ np.pad(plant.B, ((0, 1), (0, 0))), np.append(plant.C, 0), E=E)


@pytest.mark.slow
@pytest.mark.parametrize("decades", [1, 4])
def test_every_design_is_served_and_stable(decades):
    plant, rng = with_fixed_nodes(conduction(20).plant), np.random.default_rng(0)
    low, high = [10.0**-decades] * 2 + [0], [10.0**decades] * 2 + [1]
    small = projected(plant, cb.InputRange(low, high, bandwidth=[0, 0, None]), 1)
    assert small.is_projected
    times = np.linspace(0, 1, 101)
    signals = [
        Samples(times, np.column_stack([np.tile(design, (101, 1)), np.sin(k * times) ** 2]))
        for k, design in enumerate(10 ** (decades * rng.uniform(-1, 1, (10, 2))), 1)
    ]
    exact, ours = np.swapaxes([responses(plant, small, signal) for signal in signals], 0, 1)
    scales = np.maximum(exact.std(1), exact.std() / 100)
    assert (np.sqrt(((ours - exact) ** 2).mean(1)) < 3 * TOL * scales).all()
    for design in 10 ** rng.uniform(-6, 6, (20, 3)):
        assert np.linalg.eigvals(small.dynamics.state_matrix(design)).real.max() < 0
    assert not small.field(np.eye(small.model.order))[-1].any()
    assert_inverse_maps(small, 1e-9)
