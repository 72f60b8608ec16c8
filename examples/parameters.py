"""One small model for all values of two parameters, and a fit of them to a measurement.

A parameter that enters A linearly is an input with bandwidth 0: constant within each run.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.optimize import least_squares

import control_bilinear as cb

# A metal pin of 100 mm by 10 mm across, heated at its base. The states are its rise over the air.
n, area, perimeter = 400, np.pi * 0.005**2, np.pi * 0.01
h, cells = 0.1 / n, sp.eye_array(n, format="csr")
differences = cells[1:] - cells[:-1]
plant = cb.BilinearSS(
    0 * cells,
    [None, -area / h * differences.T @ differences, -perimeter * h * cells],
    cells[:, [0]] @ np.eye(1, 3),
    cells[[0, -1]],
    E=2.43e6 * area * h * cells,
    inputs=["power", "conductivity", "film"],
    outputs=["base", "tip"],
)

# In W, W/(m K) and W/(m² K). Only the power moves during a run.
low, high = np.array([[0, 50, 10], [5, 250, 100]])
inputs = cb.InputRange(low, high, bandwidth=[None, 0, 0])
rom = cb.bilinear_reduce(plant, inputs=inputs, interval=cb.TimeWindow(0, 300), error_tol=0.002)
print(rom.reduction, end="\n\n")

t = np.linspace(0, 300, 151)
power = np.where((t < 90) | (abs(t - 200) < 40), 4, 0)


def temperatures(model, parameters):
    return cb.forced_response(model, t, [power, *parameters]).outputs


# The full model and 0.1 K of noise stand in for the experiment. The fit sees only the small one.
true = [167, 35]
measured = temperatures(plant, true) + np.random.default_rng(0).normal(0, 0.1, (2, len(t)))
fit = least_squares(
    lambda parameters: (temperatures(rom, parameters) - measured).ravel(),
    (low + high)[1:] / 2,
    bounds=(low[1:], high[1:]),
    diff_step=1e-4,
)
for name, found, value in zip(plant.input_labels[1:], fit.x, true, strict=True):
    print(f"fitted {name} {found:.1f}, for a true {value}")

figure, ax = plt.subplots(layout="constrained")
ax.plot(t, measured.T, ".", label=[f"{name}, measured" for name in plant.output_labels])
ax.plot(t, temperatures(rom, fit.x).T, "k", lw=1, label=[f"{rom.nstates} states, fitted", None])
ax.set(xlabel="Time [s]", ylabel="Rise over the air [K]")
ax.legend()
figure.savefig("parameters.png")
