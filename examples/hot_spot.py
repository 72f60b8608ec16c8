"""From a power module's physics to its hot spot in C, estimated from one thermistor.

The full module then checks it, at half of the stated flow. It needs a C compiler named cc.
"""

import ctypes
import subprocess
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import control_bilinear as cb

Ts, NOISE, START = 0.02, 0.3, 40  # in s, K and °C
#: From the bottom, in m, W/mK and J/m³K: the base plate, solder, and copper around a ceramic.
THICKNESS = np.array([1.5, 1.5, 0.2, 0.3, 0.32, 0.3]) / 1000
CONDUCTIVITY = np.array([390, 390, 55, 390, 80, 390])
CAPACITY = np.array([3.45, 3.45, 1.7, 3.45, 2.2, 3.45]) * 1e6
CELLS, PITCH = 15, 2e-3


def conduction(conductances):
    """Along a row of cells, with these conductances between them."""
    n = len(conductances) + 1
    drop = sp.eye_array(n - 1, n) - sp.eye_array(n - 1, n, k=1)
    return -drop.T @ sp.diags_array(conductances) @ drop


def power_module():
    """A square stack in °C. A chip heats the middle of its top, and water cools its bottom."""
    row, area, x = conduction(np.ones(CELLS - 1)), PITCH**2, np.arange(CELLS) - CELLS // 2
    halves = THICKNESS / (2 * CONDUCTIVITY * area)
    A = sp.kron(sp.diags_array(CONDUCTIVITY * THICKNESS), sp.kronsum(row, row))
    A += sp.kron(conduction(1 / (halves[:-1] + halves[1:])), sp.eye_array(CELLS**2))
    bottom, top = np.eye(len(THICKNESS))[[0, -1]]
    cooled, chip = (
        np.kron(bottom, np.full(CELLS**2, area)),
        np.kron(top, np.kron(*[abs(x) < 2] * 2)),
    )
    loss = 0.012 * chip / chip.sum()  # 12 mΩ at 25 °C, and 0.5% more for each kelvin
    core = cb.BilinearSS(
        A,
        N=[sp.diags_array(0.005 * loss), sp.diags_array(-cooled), None],
        B=np.column_stack([(1 - 0.005 * 25) * loss, 0 * cooled, cooled]),
        C=[np.kron(top, np.kron(x == at, x == at)) for at in (0, x[0])],
        E=sp.diags_array(np.repeat(CAPACITY * THICKNESS * area, CELLS**2)),
        outputs=["chip", "ntc"],
    )
    film = "4000 * flow**0.6"  # in W/m²K, for a flow in l/min
    formulas = ["current**2", film, f"{film} * coolant"]
    return cb.map_inputs(core, formulas, ["current", "flow", "coolant"], name="module")


module, limits = power_module(), cb.InputRange([0, 2, 20], [100, 10, 70])
rom = cb.bilinear_reduce(
    module, method="truncate", inputs=limits, initial_states=START, peak_tol=0.5
)
sensor = cb.kalman_filter(rom, Ts, sensors={"ntc": NOISE}, input_errors={"flow": 2, "coolant": 4})
cb.export_c(sensor, "chip.c", Ts, precision="single")
subprocess.run(["cc", "-O2", "-shared", "-fPIC", "chip.c", "-o", "chip.so", "-lm"], check=True)
c = ctypes.CDLL(str(Path("chip.so").resolve()))

t = Ts * np.arange(2000)
stated = np.array([60 + 35 * np.sin(t) * np.cos(0.37 * t), 8 + 0 * t, 40 + 0 * t])
chip, ntc = cb.forced_response(module, t, stated * [[1], [0.5], [1]], START, rtol=1e-5).outputs
readings = ntc + np.random.default_rng(0).normal(0, NOISE, len(t))

x, y = np.zeros(sensor.nstates, np.float32), np.zeros((len(t), sensor.noutputs), np.float32)
c.chip_reset(x.ctypes)
for given, outputs in zip(np.float32([*stated, readings]).T.copy(), y, strict=True):
    c.chip_output(x.ctypes, given.ctypes, outputs.ctypes)
    c.chip_step(x.ctypes, given.ctypes)
estimate, deviation = y.T[sensor.find_outputs(["chip", "chip_std"])]

alone = cb.forced_response(rom, t, stated, rom.reduction.project(START)).outputs[0]
filtered, unaided = (abs(each - chip)[t >= 5].max() for each in (estimate, alone))
print(f"{module.nstates} -> {rom.nstates} states")
print(f"from 5 s on, the filter is within {filtered:.2f} K, and the model alone {unaided:.2f} K")
print(f"the band holds {np.mean(abs(estimate - chip) <= 3 * deviation):.1%} of the samples")

figure, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
above.plot(t, chip, "k", t, estimate, "C0--", t, alone, "C1")
above.legend(["full module", "filter in C", "model alone"])
above.set(ylabel="Chip, °C")
below.fill_between(t, -3 * deviation, 3 * deviation, alpha=0.3, label="three standard deviations")
below.plot(t, estimate - chip, label="filter in C")
below.set(xlabel="Time, s", ylabel="Error, K", ylim=(-5, 5))
below.legend()
figure.savefig("hot_spot.png")
print("the filter is in chip.c and chip.h, and the plot in hot_spot.png")
