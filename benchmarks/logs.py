"""Logs under feedback, with bad samples, and from real rigs."""

import os
import sys
import time
import warnings
from collections import Counter
from pathlib import Path

import control as ct
import numpy as np
import scipy.io
import scipy.linalg as la
import scipy.signal
from firmware import by_sample
from measurements import RIGS, logged, random_plant, sines, slow_log, steps

import control_bilinear as cb
from control_bilinear.fitting.records import Record
from control_bilinear.identification.diagnosis import find_loop
from control_bilinear.identification.regression import Signals
from control_bilinear.identification.screening import screened


def levels(rng, count, shortest=3, longest=25):
    """Random levels in [0, 1], each held for a random number of samples."""
    return np.repeat(rng.random(count), rng.integers(shortest, longest + 1, count))[:count]


def under_pi(plant, gains, set_point, load, Ts=1, input_load=0):
    """The run (t, u, y) of a one-input plant under u = Kp e + Ki Σ e. The load adds to y."""
    n, rows = plant.nstates, []
    x, total, extra = np.zeros(n), 0, np.broadcast_to(input_load, len(load))
    rate = np.zeros((n + 1, n + 1))
    for r, d, pushed in zip(set_point, load, extra, strict=True):
        y = plant.C[0] @ x + plant.offset[0] + d
        total += r - y
        u = gains[0] * (r - y) + gains[1] * total
        rows.append((u, y))
        rate[:n] = np.column_stack([plant.A + u * plant.N[0], (u + pushed) * plant.B])
        x = la.expm(Ts * rate)[:n] @ np.append(x, 1)
    return Ts * np.arange(len(rows)), *np.transpose(rows)


def coloured(rng, count, pole, size):
    """White noise of this size through 1 / (1 - pole / z)."""
    return scipy.signal.lfilter([size], [1, -pole], rng.standard_normal(count))


def controlled(seed, has_steps=True, count=2000):
    """A plant of order 1 to 4 with a PI tuned to it, and its log. A third of the loads act at u."""
    rng, order = np.random.default_rng(seed), 1 + seed % 4
    times, gain = np.sort(3 * 10 ** rng.uniform(0, 1, order))[::-1], 10 ** rng.uniform(-1, 1)
    lags = ct.ss(ct.zpk([], -1 / times, gain / times.prod()))
    plant = cb.bilinear_ss(lags, None, offset=20)
    Kp = rng.uniform(0.3, 0.6) * times[0] / (gain * (times[1:].sum() + times[0] / 3))
    set_point = 20 + 4 * levels(rng, count, 60, 200) * has_steps + 2 * (not has_steps)
    load = coloured(rng, count, rng.uniform(0.8, 0.98), 1)
    load *= rng.uniform(0.1, 0.4) / load.std()
    noise, at_input = rng.normal(0, 0.02, count), seed % 3 == 0
    loads = noise + load * (not at_input), 1, at_input * load / gain
    return gain, under_pi(plant, (Kp, Kp / times[0]), set_point, *loads)


def steady_gain(model, u):
    """Between the quartiles of the input."""
    low, high = np.quantile(u, [0.25, 0.75])
    if not model.reduction.stable:
        return np.inf
    return np.diff([model.operating_point(x).outputs[0] for x in (low, high)])[0] / (high - low)


def feedback(first=1000, count=100):
    for has_steps in (True, False):
        errors, outcomes, began = [], Counter(), time.process_time()
        for seed in range(int(first), int(first) + int(count)):
            gain, log = controlled(seed, has_steps)
            try:
                with warnings.catch_warnings(action="ignore"):
                    errors.append(abs(steady_gain(cb.bilinear_fit(log), log[1]) / gain - 1))
                outcomes["within 10%" if errors[-1] <= 0.1 else "wrong"] += 1
            except ValueError as error:
                outcomes["refused for feedback" if "feedback" in str(error) else "refused"] += 1
        median = f"; median error {np.median(errors):.1%}" if errors else ""
        seconds = (time.process_time() - began) / int(count)
        print(f"set-point steps {has_steps}: {dict(outcomes)}{median}; {seconds:.1f} s each")


def clean_log(seed):
    """Open loop: a nonlinear rig or a bilinear plant, with any noise, and perhaps quantized."""
    rng = np.random.default_rng(seed)
    noise = rng.choice([0, 0.001, 0.01, 0.05])
    if seed % 2:
        t, u, y = slow_log(list(RIGS)[seed % 5], seed, rng.integers(10, 60), noise)[0]
    else:
        inputs = (steps if seed % 4 else sines)(rng, rng.integers(300, 2000))
        t, u, y = logged(random_plant(rng), inputs, rng, noise)
    if seed % 3 == 0:
        resolution = np.ptp(y) / rng.choice([20, 100, 1000])
        y = resolution * np.round(y / resolution)
    return Record(t, np.atleast_2d(u).T, np.atleast_2d(y).T)


def clean(first=1000, count=100):
    """Only the screening and the test for feedback can leave out a sample or refuse a log."""
    left_out = samples = loops = refused = 0
    for seed in range(int(first), int(first) + int(count)):
        found = screened([log := clean_log(seed)])
        loop = find_loop(Signals(found.records))
        left_out, samples = left_out + len(found.ignored[0]), samples + len(log.times)
        loops, refused = loops + bool(loop.inputs), refused + bool(loop.unexcited)
    print(f"clean: {left_out} of {samples} left out; {loops} taken for loops, {refused} refused")


def two_levels():
    """Converters under a duty that takes two levels, in short logs with coloured noise."""
    for seed in range(6):
        rng, plant, runs = np.random.default_rng(seed), cb.models.boost(1 + seed % 3), []
        for noise in (0.1 * (1 + seed % 2), 0):
            u = 0.3 + 0.3 * levels(rng, 600, 3, 40).round()
            y = by_sample(plant, 2e-4, plant.operating_point(0.45).states, u[:, None])[0][:, 0]
            runs.append(
                (2e-4 * np.arange(600), u, y + y.std() * coloured(rng, 600, 0.9, 0.44 * noise))
            )
        with warnings.catch_warnings(action="ignore"):
            model = cb.bilinear_fit(runs[0])
        errors = cb.compare(runs[1], model).output_errors[0], model.reduction.linear_error
        print(f"two levels: order {model.nstates}, {errors[0]:.2%}; linear {errors[1]:.2%}")


def _data(name):
    path = Path(os.getenv("CONTROL_BILINEAR_DATA", ""), name)
    return path if path.exists() else print(f"{name}: no data")


def _timed(run):
    began = time.process_time()
    return cb.bilinear_fit(run), time.process_time() - began


def silverbox():
    """Wigren and Schoukens' oscillator. The start of the test is estimated from 50 samples."""
    if path := _data("silverbox.npz"):
        data = np.load(path)
        fit, test = (
            (np.arange(last - first) / 610.35, data["u"][first:last], data["y"][first:last])
            for first, last in [(40_650, 49_342), (105_712, 127_400)]
        )
        model, seconds = _timed(fit)
        start = cb.estimate_state(model, tuple(part[:50] for part in test))
        miss = cb.compare(test, model, initial_state=start).responses[0].y[0] - test[2]
        error = 1000 * np.sqrt(np.mean(miss[50:] ** 2))
        print(f"Silverbox: order {model.nstates}, {error:.2f} mV; {seconds:.1f} s")


def drive():
    """Janot, Gautier and Brunot's positioning drive, at every 20th sample."""
    if path := _data("DATA_EMPS.mat"):
        u, y = (scipy.io.loadmat(path)[name].ravel()[::20] for name in ("vir", "qm"))
        model, seconds = _timed((0.02 * np.arange(len(u)), u, y))
        ramp = cb.forced_response(model, [0, 10, 20, 30], 2).outputs
        print(f"drive: order {model.nstates}; {seconds:.1f} s; at 2 V it moves", np.diff(ramp), "m")


def main(*names):
    for part in (feedback, clean, two_levels, silverbox, drive):
        if not names or part.__name__ == names[0]:
            part(*names[1:])


if __name__ == "__main__":
    main(*sys.argv[1:])
