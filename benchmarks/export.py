"""One step of a reduced model: on this machine, and in single precision on a Cortex-M4F."""

import re
import tempfile
import warnings

import cases
import numpy as np
import scipy.linalg as la
from firmware import Compiled, by_sample, on_cortex_m4, slope_error
from measure import best_time, figure, header, row

import control_bilinear as cb

#: The case, its order, the period, and the instructions that a step may take.
FIRMWARE = [("boost", 8, 5e-5, 1500), ("cooling plate", 8, 1, 3500), ("rail", 10, 1, 13_000)]


def by_scipy(rom, Ts, inputs):
    x, M = np.eye(rom.nstates + 1)[-1], np.zeros((rom.nstates + 1,) * 2)
    for (u,) in inputs:
        M[:-1, :-1], M[:-1, -1] = rom.A + u * rom.N[0], u * rom.B[:, 0]
        x = la.expm(Ts * M) @ x
    return x[:-1]


def in_python(rom, Ts, inputs, jacobians=False):
    step, x = rom.sample(Ts), np.zeros(rom.nstates)
    for u in inputs:
        if jacobians:
            step.linearize(x, u)
        x = step.dynamics(0, x, u)
    return x


def compare(rom, Ts, inputs):
    with tempfile.TemporaryDirectory() as folder:
        code = Compiled(rom, folder, Ts)
        c, x = best_time(lambda: code.run(code.reset(), inputs, outputs=False), 3)
    python, expected = best_time(lambda: in_python(rom, Ts, inputs), 3)
    kalman, _ = best_time(lambda: in_python(rom, Ts, inputs, jacobians=True), 3)
    scipy, _ = best_time(lambda: by_scipy(rom, Ts, inputs), 3)
    times = (f"{figure(1e6 * seconds / len(inputs))} µs" for seconds in (c, python, kalman, scipy))
    difference = abs(x - expected).max() / abs(expected).max()
    row(rom.nstates, *times, figure(c / scipy), f"{difference:.0e}")


def firmware(name, rom, Ts, target, seed=7):
    """The errors are the worst of six runs of 20,000 steps, each against its own span."""
    signals = cases.Case(rom, rom.reduction.inputs, 1).test_signals(seed, 6, 20_000)[1].T
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as other:
        single = Compiled(rom, folder, Ts, precision="single", jacobians=True)
        double, errors = Compiled(rom, other, Ts, jacobians=True), []
        for inputs in signals.swapaxes(0, 1):
            exact, x = by_sample(rom, Ts, double.reset(), inputs)
            miss = abs(single.run(single.reset(), inputs) - exact).max(0) / np.ptp(exact, axis=0)
            linear = rom.sample(Ts).linearize(x, u := inputs[777])
            pairs, n = (code.jacobians(x, u) for code in (single, double)), rom.nstates
            errors.append(
                [miss.max(), *(slope_error((A[:n, :n], B[:n]), linear) for A, B in pairs)]
            )
        x = np.pad(x, (0, single.size - n))  # with the remainders, if it carries them
        count, flash, stack, after = on_cortex_m4(folder, np.float32(x), np.float32(u))
    np.testing.assert_allclose(after, single.step(x, u)[0], atol=1e-6 * abs(x).max())
    step = re.search("A step is (.*):", single.header)[1]
    sizes = (f"{number:,}" for number in (count, target, flash, stack))
    row(name, rom.nstates, f"{Ts:g}", step, *sizes, *(f"{e:.0e}" for e in np.max(errors, 0)))


def main():
    inputs = np.random.default_rng(0).uniform(-30, 0, (1000, 1))  # none repeats
    header("Order", "C", "`sample`", "with Jacobians", "`expm`", "C / `expm`", "C against `sample`")
    for rom in cb.bilinear_reduce(cb.models.heat(20), [4, 10, 20], "truncate"):
        compare(rom, 1e-3, inputs)
    header(
        "Model", "Order", "Ts, s", "Step", "Instructions", "Target", "Flash, bytes", "Stack, bytes",
        "Error", "Jacobians", "in double",
    )  # fmt: skip
    for name, order, Ts, target in FIRMWARE:
        if (case := cases.CASES[name]()).plant is not None:
            with warnings.catch_warnings(action="ignore", category=cb.BilinearWarning):
                firmware(name, case.reduce(order), Ts, target)


if __name__ == "__main__":
    main()
