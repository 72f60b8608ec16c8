"""Stability under switching: the variable damper, and verdicts near the edge of stability."""

import itertools
import sys
import time
from collections import Counter

import cases
import numpy as np
from measure import figure, header, row
from switching_search import corner_matrices, fastest_growth

from control_bilinear.stability.switching import judge_switching
from control_bilinear.stepping.region import Region


def damper():
    header("Order", "Verdict", "Fastest growth found, 1/s", "Error", "With `keep_stable=False`")
    case = cases.CASES["variable damper"]()
    t, u = case.test_signals()
    exact = case.outputs(case.plant, t, u)
    for order in range(4, 17):
        roms = case.reduce(order), case.reduce(order, keep_stable=False)
        errors = (cases.simulated_error(exact, case.outputs(rom, t, u, 1e-5)) for rom in roms)
        rate = fastest_growth(corner_matrices(roms[0], case.inputs))
        verdict = roms[0].reduction.stable_switching
        row(order, verdict, figure(rate), *(f"{figure(100 * error)}%" for error in errors))


def near_the_edge(seed):
    """Matrices F in skewed states, shifted to about where a quadratic certificate ends."""
    rng = np.random.default_rng(seed)
    r, q = rng.integers(2, 9), rng.integers(1, 4)
    F = rng.standard_normal((1 + q, r, r)) / np.sqrt(r)
    F[0] += rng.choice([0, 3]) * (F[0] - F[0].T)
    signs = np.array([(1, *v) for v in itertools.product([-1, 1], repeat=q)])
    A = np.tensordot(signs, F, 1)
    low, high = np.linalg.eigvals(A).real.max(), np.linalg.eigvalsh(A + A.mT).max() / 2
    F[0] -= (low + (high - low) * rng.uniform(0, 0.8)) * np.eye(r)
    T = rng.standard_normal((r, r)) * 10 ** rng.uniform(-2, 2, (r, 1))
    F = T @ F @ np.linalg.inv(T)
    return F, np.tensordot(signs, F, 1)


def edge(count=500):
    header("Verdict", "Models", "Grow in a separate search", "Median seconds")
    seconds, grown = {True: [], None: [], False: []}, Counter()
    for seed in range(count):
        F, corners = near_the_edge(seed)
        start = time.process_time()
        verdict = judge_switching(F, Region(np.full(len(F) - 1, np.inf), len(F) - 1)).stable
        seconds[verdict].append(time.process_time() - start)
        grown[verdict] += fastest_growth(corners, 12, 120, 5, (0.15, 0.6)) > 0
    for verdict, times in seconds.items():
        row(verdict, len(times), grown[verdict], figure(np.median(times)))


def main(*parts):
    for part in (damper, edge):
        if not parts or part.__name__ in parts:
            part()


if __name__ == "__main__":
    main(*sys.argv[1:])
