"""Reduce a bilinear model on a time window, simulate both, and save a plot as quickstart.png."""

import argparse

import numpy as np

import control_bilinear as cb

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", nargs="?", help="a model file; by default a heat model of 2,500 states")
parser.add_argument("--order", type=int, help="the reduced order; 6, or 20 for a file")
parser.add_argument("--stop", type=float, help="the window's end in s; 0.5, or 100 for a file")
args = parser.parse_args()

if args.path:
    plant, order, stop = cb.load(args.path), 20, 100
else:
    plant, order, stop = cb.models.heat(50), 6, 0.5
order, stop = args.order or min(order, plant.nstates), args.stop or stop

rom = cb.bilinear_reduce(plant, order, interval=cb.TimeWindow(0, stop))
print(repr(plant), rom.reduction, sep="\n\n", end="\n\n")

# A sine of its own for each input, of the size that the norm was weighted for.
t = np.linspace(0, stop, 201)
u = np.sin(np.outer(10 + 3 * np.arange(plant.ninputs), t / stop)) / np.sqrt(2 * stop)
u = u * (rom.reduction.input_scale or 1)

result = cb.compare(plant, rom, t, u)
print(f"simulated error {result.max_error:.3g}, or {result.relative_error:.3g} of the peak output")
print(f"the reduced model simulates {result.speedup:.0f} times faster")
result.plot().figure.savefig("quickstart.png", dpi=110)
print("the plot is in quickstart.png")
