"""Reduce a bilinear model for a range of inputs, simulate both, and plot them in quickstart.png."""

import argparse

import numpy as np
import scipy.sparse as sp

import control_bilinear as cb

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", nargs="?", help="a model file; by default a plate of 2,500 states")
parser.add_argument(
    "--range",
    nargs=2,
    type=float,
    action="append",
    metavar=("LOW", "HIGH"),
    help="the bounds of all inputs, or repeated, of each; without it a file gets the H2 norm",
)
parser.add_argument("--order", type=int, help="else the least for --peak or 1%%; 20 for H2")
parser.add_argument("--peak", type=float, help="the largest error to accept; 1 K for the plate")
parser.add_argument("--stop", type=float, help="the end of a window in s; for the H2 norm, 100")
args = parser.parse_args()

if args.path:
    plant, bounds, peak = cb.load(args.path), args.range, args.peak
else:
    # Your own matrices go here: E x' = A x + sum_k u_k N_k x + B u, y = C x + offset.
    # These are a square of aluminium, 100 x 100 x 1 mm, in 50 x 50 cells and in air at 20 °C.
    k, area = 50, 0.002**2
    cells, steps = sp.eye_array(k * k), sp.eye_array(k - 1, k, k=1) - sp.eye_array(k - 1, k)
    x, y = np.mgrid[:k, :k].reshape(2, -1) / k
    heater, corner = (x < 0.2) & (y < 0.2), (x >= 0.8) & (y >= 0.8)
    plant = cb.BilinearSS(
        A=-0.2 * sp.kronsum(steps.T @ steps, steps.T @ steps) - 10 * area * cells,
        N=[None, sp.diags_array(-area * (x >= 0.5))],  # a fan cools one half
        B=np.outer(heater / heater.sum(), [1, 0]),
        C=[heater / heater.sum(), corner / corner.sum()],
        E=2430 * area * cells,
        offset=[20, 20],
        name="plate",
        inputs=["power", "fan"],
        outputs=["heater", "corner"],
    )
    bounds = args.range or [(0, 10), (0, 300)]  # in W and W/(m² K)
    peak = args.peak or (None if args.order else 1)

phases = np.linspace(0, 1, 201)
waves = np.sin(np.outer(10 + 3 * np.arange(plant.ninputs), phases))
if bounds:
    low, high = np.transpose(bounds)
    inputs = cb.InputRange(low.squeeze(), high.squeeze())
    # With no interval, the errors in the report hold for all time. A window suits a batch.
    window = cb.TimeWindow(0, args.stop) if args.stop else None
    rom = cb.bilinear_reduce(plant, args.order, inputs=inputs, interval=window, peak_tol=peak)
    t, u = rom.reduction.horizon * phases, (low + (high - low) * (1 + waves.T) / 2).T
else:
    # With no range, the aim is the paper's: the H2 error on a window, or on a cb.FrequencyBand.
    # It describes small inputs, so these have the size that the norm was weighted for.
    window = cb.TimeWindow(0, args.stop or 100)
    rom = cb.bilinear_reduce(plant, args.order or min(20, plant.nstates), interval=window)
    t, u = window.stop * phases, waves * (rom.reduction.input_scale or 1) / np.sqrt(2 * window.stop)
print(repr(plant), rom.reduction, sep="\n\n", end="\n\n")

result = cb.compare(plant, rom, t, u)
print(f"under sines, the simulated error is {result.output_errors.max():.3g} in the worst output")
print(f"the largest error is {result.max_error:.3g}, or {result.relative_error:.3g} of the peak")
print(f"the reduced model simulates {result.speedup:.0f} times faster")
result.plot().figure.savefig("quickstart.png", dpi=110)
print("the plot is in quickstart.png")
