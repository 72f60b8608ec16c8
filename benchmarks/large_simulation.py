"""Simulating large plants, and the cost of a projection that is given up."""

import numpy as np
import plants
import scipy.sparse as sp
from design_plants import battery
from measure import best_time, header, row
from scipy.sparse.linalg import splu

import control_bilinear as cb
from control_bilinear._arguments.signals import Samples
from control_bilinear.simulation.integrator import integrate_all
from control_bilinear.simulation.projected.integration import integrate_projected
from control_bilinear.system.dynamics import Dynamics

SYMMETRIC = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0,
    "options": {"SymmetricMode": True},
}


def sine(stop):
    times = np.linspace(0, stop, 201)
    return Samples(times, np.sin(10 * times / stop)[:, None])


def factoring(sys, **options):
    return best_time(lambda: splu(sp.csc_array(sys.A), **options), 2)[0]


def against_a_factorization(label, sys, **options):
    signal = sine(0.5)
    seconds, _ = best_time(lambda: cb.forced_response(sys, signal.times, signal.samples.T))
    row(label, sys.nstates, f"{seconds:.2g}", f"{seconds / factoring(sys, **options):.2g}")


def under_fast_sines(k):
    """Central differences, with a heated patch as a second input."""
    flow, patch, times = (
        plants.convection(k, central=True),
        np.zeros((k, k)),
        np.linspace(0, 0.5, 201),
    )
    patch[3 * k // 10 : 9 * k // 20, 2 * k // 5 : 3 * k // 5] = 100
    sys = cb.BilinearSS(flow.A, [flow.N[0], None], np.column_stack([flow.B, patch.ravel()]), flow.C)
    seconds, _ = best_time(
        lambda: cb.forced_response(sys, times, np.sin(np.outer([200, 310], times)))
    )
    row("convection under fast sines", k * k, f"{seconds:.2g}", f"{seconds / factoring(sys):.2g}")


def battery_runs():
    """Twelve runs, in which all inputs jump every 40 s to 20 min."""
    (sys, inputs, stop, start), rng = battery(), np.random.default_rng(0)
    times, dwells = np.linspace(0, stop, 361), np.geomspace(4, 120, 12).astype(int)
    u = [rng.uniform(inputs.low, inputs.high, (361, 13))[np.arange(361) // k] for k in dwells]
    u = np.transpose(u, (2, 0, 1))
    seconds, _ = best_time(lambda: cb.forced_response(sys, times, u, start, rtol=1e-5))
    label = "battery, twelve runs of 361 samples at rtol=1e-5"
    row(label, sys.nstates, f"{seconds:.2g}", f"{seconds / factoring(sys):.2g}")


def against_stepping(label, sys, stop):
    task = Dynamics.of(sys), [sine(stop)], np.zeros((1, sys.nstates))
    seconds, runs = best_time(lambda: integrate_projected(*task, 1e-7, False))
    stepping, _ = best_time(lambda: integrate_all(*task, 1e-7, False))
    outcome = "gave up"
    if runs is not None:
        exact = integrate_all(*task, 1e-9, False)[0].outputs
        outcome = f"{(abs(runs[0].outputs - exact).max(0) / abs(exact).max(0)).max():.1e}"
    row(label, sys.nstates, f"{seconds:.2g}", f"{seconds / stepping:.2g}", outcome)


def main():
    header("Simulating 201 samples", "States", "Seconds", "Time / SuperLU's")
    against_a_factorization("heat", cb.models.heat(200))
    against_a_factorization("convection", plants.convection(200))
    against_a_factorization("cube, SuperLU in symmetric mode", plants.cube(30), **SYMMETRIC)
    under_fast_sines(200)
    battery_runs()

    header("Projecting", "States", "Seconds", "Time / stepping's", "Error")
    against_stepping("heat", cb.models.heat(100), 0.5)
    against_stepping("convection", plants.convection(100), 0.5)
    against_stepping("sharp front", plants.convection(100, 1000, central=True), 0.003)
    against_stepping("wave", plants.spring_chain(5000, 1e-4, 1e-4), 1000)


if __name__ == "__main__":
    main()
