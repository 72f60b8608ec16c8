"""The Kalman filter of the power module: against the full plant, and in C on a Cortex-M4F."""

import tempfile
import time

import control as ct
import numpy as np
from firmware import Compiled, on_cortex_m4
from measure import figure, header, row
from power_module import LIMITS, START, power_module

import control_bilinear as cb

NOISE, ERRORS = {"ntc": 0.3}, {"current_1": 1, "current_2": 1, "flow": 2, "coolant": 4}
#: How the real plant differs: the factor on its flow, and what adds to its coolant and its start.
CASES = {
    "the stated inputs": (1, 0, 0),
    "half the flow": (0.5, 0, 0),
    "a coolant 6 K warmer": (1, 6, 0),
    "a start 30 K hotter": (1, 0, 30),
}


def drive_cycle(seed, Ts, seconds=40):
    """The times, and the stated inputs: currents that step every second or few."""
    rng, t = np.random.default_rng(seed), Ts * np.arange(round(seconds / Ts))
    ends = np.cumsum(rng.uniform(0.5, 4, (2, 2 * seconds)), axis=1)
    currents = [rng.uniform(10, 95, 2 * seconds)[np.searchsorted(own, t)] for own in ends]
    return t, np.vstack([*currents, np.full_like(t, 8), np.full_like(t, 40)])


def true_run(plant, t, stated, case, seed):
    """The plant's outputs under held inputs, and the filter's inputs."""
    factor, warmer, hotter = CASES[case]
    u = stated * [[1], [1], [factor], [1]] + [[0], [0], [0], [warmer]]
    jumps = np.flatnonzero(np.diff(u).any(0)) + 1  # each is a ramp of a microsecond
    times, samples = np.insert(t, jumps, t[jumps] - 1e-6), np.insert(u, jumps, u[:, jumps - 1], 1)
    y = cb.forced_response(plant, times, samples, START + hotter, rtol=1e-5).y[:, np.isin(times, t)]
    readings = y[-1] + np.random.default_rng(seed).normal(0, NOISE["ntc"], len(t))
    return y, np.vstack([stated, readings])


def main(Ts=0.02, seeds=(101, 102, 103)):
    plant = power_module()
    rom = cb.bilinear_reduce(plant, 14, "truncate", inputs=LIMITS, initial_states=START)
    sensor, folder = cb.kalman_filter(rom, Ts, NOISE, ERRORS), tempfile.TemporaryDirectory()
    began = time.process_time()
    code = Compiled(sensor, folder.name, Ts, precision="single")
    print(f"\nThe export and its compilation take {time.process_time() - began:.1f} s.")
    header("The plant has", "Model alone, K", "Filter, K", "Within 3 std", "Single C off by, K")
    for case in CASES:
        figures = []
        for seed in seeds:
            t, stated = drive_cycle(seed, Ts)
            y, given = true_run(plant, t, stated, case, seed)
            start = rom.reduction.project(START)
            alone = ct.input_output_response(rom.sample(Ts), t, stated, start).y
            ours = ct.input_output_response(sensor, t, given).y
            misses = [abs(each[:2] - y[:2])[:, t >= 5] for each in (alone, ours)]
            inside = (misses[1] <= 3 * ours[3:5, t >= 5]).mean()
            in_c = abs(code.run(code.reset(), given.T).T - ours)[:6].max()
            figures.append([misses[0].max(), misses[1].max(), -inside, in_c])
        alone, filtered, inside, in_c = np.max(figures, 0)
        row(case, figure(alone), figure(filtered), f"{-inside:.1%}", figure(in_c))
    header("Function", "Instructions", "Flash, bytes", "Stack, bytes")
    x, u = code.run(code.reset(), given.T, outputs=False), np.float32(given[:, -1])
    for function in ("model_step", "model_output"):
        row(function, *(f"{n:,}" for n in on_cortex_m4(folder.name, x, u, function)[:3]))
    folder.cleanup()


if __name__ == "__main__":
    main()
