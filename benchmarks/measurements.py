"""Models from measured runs"""

import itertools
import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.linalg as la
from measure import isolated

import control_bilinear as cb

STEP = 0.1


def random_plant(rng):
    """Order 4, with two inputs and two outputs; it contracts for all inputs in [-1, 1]."""
    Q, S = np.linalg.qr(rng.standard_normal((4, 4)))[0], rng.standard_normal((4, 4))
    rates = 0.3 * 10 ** rng.random(4)
    N = [np.sqrt(np.outer(rates, rates)) * M / la.norm(M, 2) for M in rng.normal(size=(2, 4, 4))]
    A, N = (S - S.T) / 2 - Q @ np.diag(rates) @ Q.T, [0.45 * Q @ M @ Q.T for M in N]
    return cb.BilinearSS(A, N, rng.standard_normal((4, 2)), rng.standard_normal((2, 4)))


def steps(rng, count):
    """Steps of random heights and lengths, with a level of its own in each sample."""
    levels = np.repeat(rng.uniform(-0.9, 0.9, (2, count)), rng.integers(2, 20, count), axis=1)
    return levels[:, :count] + rng.uniform(-0.1, 0.1, (2, count))


def sines(rng, count):
    rates, phases = 0.1 * 50 ** rng.random((2, 4, 1)), rng.uniform(0, 7, (2, 4, 1))
    u = np.sin(rates * STEP * np.arange(count) + phases).sum(1)
    return 0.95 * u / abs(u).max()


def logged(plant, u, rng, noise=0):
    """A run from a random start, by SciPy's matrix exponential."""
    rates = np.zeros((u.shape[1], 5, 5))
    rates[:, :4, :4], rates[:, :4, 4] = plant.A + np.tensordot(u.T, plant.N, 1), (plant.B @ u).T
    x = [np.append(0.5 * rng.standard_normal(4), 1)]
    for step in la.expm(STEP * rates[:-1]):
        x.append(step @ x[-1])
    y = plant.C @ np.transpose(x)[:4]
    y += noise * y.std(1, keepdims=True) * rng.standard_normal(y.shape)
    return STEP * np.arange(u.shape[1]), u, y


def random_plants(lengths, noise, goal):
    rows, began = [], time.process_time()
    for seed in range(100, 120):
        plant = random_plant(rng := np.random.default_rng(seed))
        model = cb.bilinear_fit([logged(plant, steps(rng, n), rng, noise) for n in lengths], 4)
        fresh = [logged(plant, sines(rng, 1000), rng, level) for level in (0, noise)]
        errors = [cb.compare(run, model).output_errors.max() for run in fresh]
        rows.append([errors[0], errors[1] / model.reduction.simulated_error])
    errors, ratios = np.transpose(rows)
    print(
        f"runs of {lengths} samples, {noise:.0%} noise: {sum(errors < goal)} of 20 below "
        f"{goal:.1%} on sines; median {np.median(errors):.1e}, worst {errors.max():.1e}; true over "
        f"reported at most {ratios.max():.2f}; {(time.process_time() - began) / 20:.1f} s each"
    )


def exact():
    random_plants([500, 400, 300], 0, 1e-3)


def noisy():
    random_plants([5000], 0.05, 0.02)


def _bilinear(seed):
    plant = random_plant(np.random.default_rng(seed))
    A, N, B, C = plant.A, plant.N[0], plant.B[:, 0], plant.C[0]
    return lambda x, u: x @ A.T + u * (x @ N.T + B), lambda x: x @ C, 4


def _tanks(x, u):
    flows = np.sqrt(x.clip(0))
    return np.c_[0.6 + 0.4 * u - flows[:, :1], flows[:, :1] - flows[:, 1:]]


def _spring(x, u):
    return np.c_[x[:, 1:], 3 * u - 2 * x[:, :1] - x[:, :1] ** 3 - 1.2 * x[:, 1:]]


def _valve(x, u):
    return np.c_[np.tanh(1.5 * u) - x[:, :1], 2 * (x[:, :1] - x[:, 1:])]


#: For a seed: the rates and the output of rows of states, and their number. Each settles in 5 s.
RIGS = {
    "bilinear": _bilinear,
    "tanks": lambda _: (_tanks, lambda x: x[:, 1], 2),
    "radiator": lambda _: (lambda x, u: 0.6 + 0.5 * u - 0.4 * x**4, lambda x: x[:, 0], 1),
    "spring": lambda _: (_spring, lambda x: x[:, 0], 2),
    "valve": lambda _: (_valve, lambda x: x[:, 1], 2),
}
#: The time between their samples.
SLOW = 0.2


def slow_steps(rng, count, jumps):
    """An input with `jumps` random levels in [-1, 1], which are held for uneven times."""
    ends = np.cumsum(rng.uniform(0.5, 1.5, jumps))
    return rng.uniform(-1, 1, jumps)[np.searchsorted(ends / ends[-1], np.arange(count) / count)]


def rig_runs(rig, inputs, rng, noise):
    """A run for each row of inputs, from near its first steady state, by Runge-Kutta steps."""
    rate, output, order = rig
    x, y, h = np.full((len(inputs), order), 0.3), [], SLOW / 2
    for u in np.pad(inputs, ((0, 0), (50, 0)), "edge").T.repeat(2, 0)[:, :, None]:
        y.append(output(x))
        a = rate(x, u)
        b = rate(x + h / 2 * a, u)
        c = rate(x + h / 2 * b, u)
        x = x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c, u))
    y = np.transpose(y[100::2])
    y += noise * y.std(1, keepdims=True) * rng.standard_normal(y.shape)
    return [(SLOW * np.arange(y.shape[1]), *pair) for pair in zip(inputs, y, strict=True)]


def slow_log(name, seed, jumps, noise, samples=25):
    """A log of `jumps` steps, and fresh runs within its range: such steps, faster ones, sines."""
    rng, rig = np.random.default_rng(seed), RIGS[name](seed)
    u = slow_steps(rng, samples * jumps, jumps)
    v = [slow_steps(rng, 1500, 1500 // length) for length in (samples, 8)]
    v = np.array([*v, sines(rng, 1500)[0]])
    fresh = u.min() + np.ptp(u) * (v + 1) / 2
    return rig_runs(rig, u[None], rng, noise)[0], rig_runs(rig, fresh, rng, noise)


def transients():
    """The true error is the worst in the fresh runs."""
    seeds = itertools.count(200)
    for kinds in ([(10, 0.01), (14, 0.03), (20, 0.003), (10, 0.003)], [(80, 0.01)]):
        ratios = {True: [], False: []}
        for (jumps, noise), name in itertools.product(kinds, RIGS):
            log, fresh = slow_log(name, next(seeds), jumps, noise)
            with warnings.catch_warnings(record=True, action="always") as caught:
                model = cb.bilinear_fit(log)
            error = max(cb.compare(run, model).output_errors.max() for run in fresh)
            warned = any("too few transients" in str(each.message) for each in caught)
            ratios[warned].append(round(float(error / model.reduction.simulated_error), 1))
        print(
            f"logs of (steps, noise) {kinds}: true over reported {sorted(ratios[False])} without "
            f"a warning, and {sorted(ratios[True])} with one"
        )


def lengths():
    plant = random_plant(rng := np.random.default_rng(0))
    for count in (10, 10_000, 100_000):
        seconds, peak = isolated(_timed_fit, logged(plant, steps(rng, count), rng, 0.05))
        print(f"{count} samples: {seconds:.1f} s, {1000 * peak:.0f} MB", flush=True)


def _timed_fit(run):
    """The shortest run is not fitted, and shows the memory of the imports."""
    began = time.process_time()
    if len(run[0]) > 10:
        cb.bilinear_fit(run, 4)
    return time.process_time() - began


def tanks():
    """The start is estimated from 50 samples of the test record, and the rest is scored."""
    if not (path := Path(os.getenv("CONTROL_BILINEAR_DATA", ""), "cascaded_tanks.csv")).exists():
        return print("cascaded tanks: no data")
    u, u_test, y, y_test = np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(4)).T
    t, began = 4.0 * np.arange(len(u)), time.process_time()
    model = cb.bilinear_fit((t, u, y))
    seconds = time.process_time() - began
    start = cb.estimate_state(model, (t[:50], u_test[:50], y_test[:50]))
    miss = cb.compare((t, u_test, y_test), model, initial_state=start).responses[0].y[0] - y_test
    print(
        f"cascaded tanks: order {model.nstates}, {np.sqrt(np.mean(miss[50:] ** 2)):.3f} V; "
        f"reported {model.reduction.simulated_error * y.std():.3f} V, and "
        f"{model.reduction.linear_error * y.std():.3f} V for a linear model; {seconds:.1f} s"
    )


def main(names=("exact", "noisy", "transients", "lengths", "tanks")):
    for name in names:
        globals()[name]()


if __name__ == "__main__":
    main(*[sys.argv[1:]] * (len(sys.argv) > 1))
