"""The exported single-precision C, in a Kalman filter that finds a converter's current.

Only the voltage is measured. It needs a C compiler named cc.
"""

import ctypes
import subprocess
from pathlib import Path

import numpy as np

import control_bilinear as cb

Ts, NOISE = 5e-5, 0.2  # in s and V

plant = cb.models.boost()
rom = cb.bilinear_reduce(plant, 4, inputs=cb.InputRange(0.2, 0.8), interval=cb.TimeWindow(0, 0.08))
cb.export_c(rom, "boost.c", Ts, precision="single", jacobians=True)
subprocess.run(["cc", "-O2", "-shared", "-fPIC", "boost.c", "-o", "boost.so"], check=True)
c = ctypes.CDLL(str(Path("boost.so").resolve()))

# The full converter is already running, but the filter takes it to be at rest.
t = Ts * np.arange(1200)
duties = np.float32(0.5 + 0.2 * np.sign(np.sin(2 * np.pi * 40 * t)))
step, state, true = plant.sample(Ts), plant.operating_point(0.6).states, []
for duty in duties:
    true.append(step.output(0, state, [duty]))
    state = step.dynamics(0, state, [duty])
voltages, currents = np.transpose(true)
readings = voltages + np.random.default_rng(0).normal(0, NOISE, len(t))

n, C = rom.nstates, rom.C[0]
x, unaided, y, A = (np.zeros(shape, np.float32) for shape in (n, n, 2, (n, n)))
c.boost_reset(x.ctypes)
c.boost_reset(unaided.ctypes)
spread = np.linalg.inv(rom.reduction.V.T @ rom.reduction.V)  # 1 V or A, in the plant's states
P, Q, estimates = 1e4 * spread, 1e-3 * spread, []
for u, reading in zip(duties[:, None], readings, strict=True):
    c.boost_output(x.ctypes, u.ctypes, y.ctypes)
    gain = P @ C / (C @ P @ C + NOISE**2)
    x += gain * (reading - y[0])
    P -= np.outer(gain, C @ P)
    c.boost_jacobians(x.ctypes, u.ctypes, A.ctypes, None)
    P = A @ P @ A.T + Q
    for model in (x, unaided):
        c.boost_output(model.ctypes, u.ctypes, y.ctypes)
        estimates.append(y[1])
        c.boost_step(model.ctypes, u.ctypes)

filtered, alone = abs(np.reshape(estimates, (-1, 2)).T - currents)[:, t >= 0.005].max(1)
print(f"the current spans {np.ptp(currents):.1f} A")
print(f"from 5 ms on, the filter is within {filtered:.2f} A, and the model alone {alone:.2f} A")
