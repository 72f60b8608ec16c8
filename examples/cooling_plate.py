"""A Kalman filter and an MPC on eight states hold a finite-element plate at its targets.

The plate is built with scikit-fem: pip install scikit-fem.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
import skfem
from scipy.optimize import lsq_linear
from skfem.models import laplace, mass

import control_bilinear as cb

LOW, HIGH = np.array([[500, 500, 0, 0], [5000, 5000, 40, 40]])
PERIOD, NOISE = 1.0, 0.05  # of the sensors, in s and K


def build_plate(nodes):
    """An aluminium plate of 200 x 100 x 5 mm, by linear finite elements on about `nodes` nodes.

    The inputs are the film coefficients of two channels, in W/(m² K), towards a coolant at 288 K,
    and the powers of two heaters, in W. The plate also loses heat to air at 298 K. The outputs are
    the temperatures at the heaters and at the centre. The states are those at `mesh.p`.
    Returns the plant, a hot and uneven start, and the mesh.
    """
    across = max(round(np.sqrt(nodes / 2)), 3)
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 0.2, 2 * across), np.linspace(0, 0.1, across))
    basis = skfem.Basis(mesh, skfem.ElementTriP1(), intorder=4)

    def patch(x, y, width, height):
        def form(u, v, w):
            return u * v * (abs(w.x[0] - x) < width / 2) * (abs(w.x[1] - y) < height / 2)

        return sp.csc_array(skfem.BilinearForm(form).assemble(basis))

    area, thickness, air = sp.csc_array(mass.assemble(basis)), 0.005, 10
    channels = [patch(x, 0.05, 0.025, 0.1) for x in (0.02, 0.13)]
    spots = np.array([[0.06, 0.065], [0.17, 0.03], [0.1, 0.05]])
    heaters = [patch(x, y, 0.03, 0.03).sum(1) for x, y in spots[:2]]
    plant = cb.BilinearSS(
        -170 * thickness * laplace.assemble(basis) - air * area,
        [-channel for channel in channels] + [None, None],
        np.transpose([288 * c.sum(1) for c in channels] + [h / h.sum() for h in heaters]),
        basis.probes(spots.T),
        E=2.43e6 * thickness * area,
        drift=298 * air * area.sum(1),
        name="cooling_plate",
        inputs=["film1", "film2", "heater1", "heater2"],
        outputs=["T1", "T2", "centre"],
    )
    x, y = mesh.p
    start = 315 + 50 * x + 20 * np.exp(-((x - 0.07) ** 2 + (y - 0.04) ** 2) / 0.03**2)
    return plant, start, mesh


def kalman(step, x, P, u, y, Q):
    """The estimate and its covariance one period later, after the input u and the reading y."""
    linear = step.linearize(x, u)
    x, P, C = step.dynamics(0, x, u), linear.A @ P @ linear.A.T + Q, linear.C
    gain = np.linalg.solve(C @ P @ C.T + NOISE**2 * np.eye(len(y)), C @ P).T
    return x + gain @ (y - step.output(0, x, u)), P - gain @ C @ P


def mpc(step, x, u, target, horizon=12, effort=3):
    """The first of the inputs that best reach the target, on the model linearized at (x, u).

    The unknowns are the changes from u, as shares of the range. A move across all of it costs as
    much as an error of `effort` kelvin.
    """
    linear, span, m = step.linearize(x, u), HIGH - LOW, len(u)
    slopes, rows, misses = np.zeros((len(x), horizon * m)), [], []
    for k in range(horizon):
        x, slopes = step.dynamics(0, x, u), linear.A @ slopes
        slopes[:, k * m : (k + 1) * m] = linear.B * span
        rows.append(linear.C @ slopes)
        misses.append(target - step.output(0, x, u))
    rows.append(effort * (np.eye(horizon * m) - np.eye(horizon * m, k=-m)))
    misses.append(np.zeros(horizon * m))
    bounds = np.tile([(LOW - u) / span, (HIGH - u) / span], horizon)
    plan = lsq_linear(np.vstack(rows), np.concatenate(misses), tuple(bounds), "bvls").x
    return np.clip(u + span * plan[:m], LOW, HIGH)


def draw(mesh, true, estimated, t, targets, temperatures):
    figure, axes = plt.subplot_mosaic("ab;cc", figsize=(9, 6), layout="constrained")
    style = {"shading": "gouraud", "cmap": "inferno", "vmin": true.min(), "vmax": true.max()}
    for key, title, field in (("a", "Full plate", true), ("b", "Reconstructed", estimated)):
        image = axes[key].tripcolor(*1e3 * mesh.p, mesh.t.T, field, **style)
        axes[key].set(title=f"{title} at {t[-1]:.0f} s", aspect="equal", xlabel="x [mm]")
        axes[key].margins(0)
    axes["a"].set_ylabel("y [mm]")
    figure.colorbar(image, ax=axes["b"], label="Temperature [K]", shrink=0.7)
    axes["c"].plot(t, temperatures, label=["T1", "T2", "centre"])
    axes["c"].plot(t, targets, "k:", drawstyle="steps-pre", label=["targets", None, None])
    axes["c"].set(xlabel="Time [s]", ylabel="Full plate [K]")
    axes["c"].legend(ncols=4)
    figure.savefig("cooling_plate.png")


def main():
    plant, field, mesh = build_plate(1250)
    inputs, run = cb.InputRange(LOW, HIGH), cb.TimeWindow(0, 60)
    rom = cb.bilinear_reduce(plant, 8, inputs=inputs, interval=run, initial_states=field)
    print(rom.reduction, end="\n\n")
    step, report = rom.sample(PERIOD), rom.reduction

    # The filter starts 5 K too cold. Its noise, on each state, is worth 0.1 K of field a period.
    x, u = report.project(field - 5), (LOW + HIGH) / 2
    Q = np.diag((0.1 / abs(report.V).max(0)) ** 2)
    P = (5 / 0.1) ** 2 * Q

    t = PERIOD * np.arange(1, 121)
    targets = np.where(t[:, None] <= 60, [303, 311, 297], [308, 314, 301])
    rng, temperatures = np.random.default_rng(0), []
    for target in targets:
        u = mpc(step, x, u, target)
        true = cb.forced_response(plant, [0, PERIOD], u, field, return_states=True, rtol=1e-4)
        field, y = true.states[:, -1], true.outputs[:, -1]
        x, P = kalman(step, x, P, u, y + rng.normal(0, NOISE, len(y)), Q)
        temperatures.append(y)

    settled, estimated = (t - 1) % 60 >= 40, report.reconstruct(x)
    miss = abs(temperatures - targets)[settled].max()
    print(f"from 40 s after each new target, the full plate is within {miss:.2f} K of it")
    print(
        f"the field is off by {abs(estimated - field).max():.2f} K, and spans {np.ptp(field):.1f} K"
    )
    draw(mesh, field, estimated, t, targets, temperatures)


if __name__ == "__main__":
    main()
