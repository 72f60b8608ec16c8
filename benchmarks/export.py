"""One step of a reduced model: in C, by `sample`, and by SciPy's matrix exponential."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import scipy.linalg as la
from measure import best_time, figure, header, row

import control_bilinear as cb

STRICT = ["-std=c99", "-O2", "-Wall", "-Wextra", "-pedantic", "-Werror"]
RUN = """#include "model.h"
void run(double *x, const double *u, int steps)
{
    for (int i = 0; i < steps; i++)
        model_step(x, u + i * MODEL_NINPUTS);
}
"""


def library(sys, folder, Ts):
    """Export and compile a model, with a loop `run` beside it, and load the result."""
    cb.export_c(sys, Path(folder, "model.c"), Ts)
    Path(folder, "run.c").write_text(RUN)
    command = ["cc", *STRICT, "-shared", "-fPIC", "model.c", "run.c", "-o", "model.so", "-lm"]
    subprocess.run(command, cwd=folder, check=True)
    loaded = ctypes.CDLL(str(Path(folder, "model.so")))
    array = np.ctypeslib.ndpointer(float, flags="C")
    loaded.model_step.argtypes, loaded.model_output.argtypes = [array] * 2, [array] * 3
    loaded.run.argtypes = [array, array, ctypes.c_int]
    return loaded


def by_scipy(rom, Ts, inputs):
    x, M = np.eye(rom.nstates + 1)[-1], np.zeros((rom.nstates + 1,) * 2)
    for (u,) in inputs:
        M[:-1, :-1], M[:-1, -1] = rom.A + u * rom.N[0], u * rom.B[:, 0]
        x = la.expm(Ts * M) @ x
    return x[:-1]


def by_sample(rom, Ts, inputs, jacobians=False):
    step, x = rom.sample(Ts), np.zeros(rom.nstates)
    for u in inputs:
        if jacobians:
            step.linearize(x, u)
        x = step.dynamics(0, x, u)
    return x


def compare(rom, Ts, inputs):
    def in_c():
        loaded.run(x := np.zeros(rom.nstates), inputs, len(inputs))
        return x

    with tempfile.TemporaryDirectory() as folder:
        loaded = library(rom, folder, Ts)
        c, x = best_time(in_c, 3)
    python, expected = best_time(lambda: by_sample(rom, Ts, inputs), 3)
    kalman, _ = best_time(lambda: by_sample(rom, Ts, inputs, jacobians=True), 3)
    scipy, _ = best_time(lambda: by_scipy(rom, Ts, inputs), 3)
    times = (f"{figure(1e6 * seconds / len(inputs))} µs" for seconds in (c, python, kalman, scipy))
    difference = abs(x - expected).max() / abs(expected).max()
    row(rom.nstates, *times, figure(c / scipy), f"{difference:.0e}")


def main():
    inputs = np.random.default_rng(0).uniform(-30, 0, (1000, 1))  # none repeats
    header("Order", "C", "`sample`", "with Jacobians", "`expm`", "C / `expm`", "C against `sample`")
    for rom in cb.bilinear_reduce(cb.models.heat(20), [4, 10, 20], "truncate"):
        compare(rom, 1e-3, inputs)


if __name__ == "__main__":
    main()
