"""Peaks that hide, in seeded small plants, by judges that share no code with the search."""

import itertools
import sys
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import scipy.linalg as la
from measure import best_time, figure, header, row
from worst import Frozen, separate_search

import control_bilinear as cb


def _rod(rng):
    """The conduction of an insulated rod, and n times the unit vectors of its nodes."""
    n = rng.integers(8, 14)
    drops = np.diff(np.eye(n), axis=0)
    return -(10 ** rng.uniform(-1.5, 0)) * n**2 * drops.T @ drops, n * np.eye(n)


def formula(rng):
    """A rod whose cooler has a dip in its table, or whose heater has a narrow peak."""
    (A, nodes), place, width = _rod(rng), rng.uniform(0.1, 0.9), 10 ** rng.uniform(-3.5, -1.5)
    heat, cooler = "q", "0.3 + w"
    if rng.random() < 0.5:
        values = [*rng.uniform(0.5, 2, 2), 10 ** rng.uniform(-2, -0.5), *rng.uniform(0.5, 2, 2)]
        knots = [0, place - width, place, place + width, 1]
        cooler = f"interp(w, {np.array(knots).tolist()}, {np.array(values).tolist()})"
    else:
        heat = f"q * (0.2 + 3 / (1 + ((w - {place}) / {width})**2))"
    N, B = [None, -np.diag(nodes[-1])], np.outer(nodes[rng.integers(3)], [1, 0])
    core = cb.BilinearSS(A, N, B, nodes[rng.integers(len(A))] / len(A))
    w = np.append(np.linspace(0, 1, 41), place + width * np.linspace(-1, 1, 21))
    constants = np.column_stack([np.ones(len(w)), w])
    limits = cb.InputRange(0, 1, bandwidth=[None, rng.choice([None, None, 0, 0.1])])
    return cb.map_inputs(core, [heat, cooler], ["q", "w"]), limits, constants


def slow_corner(rng):
    """A rod with three coolers, which are all nearly off at one corner of the range."""
    (A, nodes), is_reversed = _rod(rng), rng.random(3) < 0.5
    coolers = np.array([np.diag(node) for node in rng.choice(nodes, 3, replace=False)])
    A = A - coolers[is_reversed].sum(0) - 10 ** rng.uniform(-3.5, -1) * coolers[0]
    N = [*(np.where(is_reversed, 1, -1)[:, None, None] * coolers), None]
    B, C = np.outer(rng.choice(nodes), np.eye(4)[3]), rng.choice(nodes) / len(A)
    axis = [0, 0.01, 0.5, 0.99, 1]
    constants = np.reshape(np.meshgrid(axis, axis, axis, 1), (4, -1)).T
    return cb.BilinearSS(A, N, B, C), cb.InputRange(0, 1), constants


def _modes(rng):
    count, damping = rng.integers(3, 7), 10 ** rng.uniform(-4, -1.5)
    omegas = np.cumprod(rng.uniform(1.3, 3, count))
    A = la.block_diag(*([[0, omega], [-omega, -2 * damping * omega]] for omega in omegas))
    B, C = rng.standard_normal((2, count))
    return A, np.kron(B, [0, 1]), np.kron(C, [1, 0])


def linear(rng):
    """A few modes, with a damping ratio down to 1e-4."""
    A, B, C = _modes(rng)
    return cb.BilinearSS(A, None, B, C), cb.InputRange(-1, 1), np.zeros((1, 1))


def damper(rng):
    """The same, with a further input that adds up to ten times the damping."""
    A, B, C = _modes(rng)
    N = [10 ** rng.uniform(-1, 1) * np.diag(A.diagonal()), None]
    plant = cb.BilinearSS(A, N, np.outer(B, [0, 1]), C)
    return plant, cb.InputRange([0, -1], 1), np.array([[0.0, 0], [1, 0]])


KINDS = formula, slow_corner, linear, damper


def _error_modes(plant, rom, u, load):
    """The poles and residues of the error's impulse response, for a load in the inputs (v, 1)."""
    parts = []
    for sign, each in ((1, Frozen(plant._bilinear)), (-1, Frozen(rom._bilinear))):
        poles, V = la.eig(each.A(plant._values(u)))
        parts.append([poles, sign * (each.C @ V)[0] * la.solve(V, each.B @ load)])
    return np.hstack(parts)


def under_constant(plant, rom, u, stop):
    """The largest error under a constant input, from rest."""
    poles, residues = _error_modes(plant, rom, u, np.append(plant._values(u), 1))
    t = np.geomspace(0.01 / abs(poles).max(), min(stop, 30 / -poles.real.max()), 400)
    return abs((np.expm1(np.outer(t, poles)) @ (residues / poles)).real).max()


def absolute_integral(plant, rom, u, stop):
    """∫ |h| dt of the error's response to the last input, with the others held at u."""
    poles, residues = _error_modes(plant, rom, u, np.eye(len(u) + 1)[-2])
    rng, total = np.random.default_rng(0), 0
    edges = np.append(0, np.geomspace(1 / abs(poles).max(), min(stop, 12 / -poles.real.max()), 60))
    for first, last in itertools.pairwise(edges):
        t = first + (last - first) * (np.arange(4000) + rng.random(4000)) / 4000
        total += (last - first) * abs((np.exp(np.outer(t, poles)) @ residues).real).mean()
    return total


def trial(seed):
    """A plant's kind, its true peak over the reported one, whether it warned, and the seconds."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    plant, limits, constants = kind(rng)
    rings, core = kind in (linear, damper), Frozen(plant._bilinear)
    slowest = 1 / min(-la.eigvals(core.A(plant._values(u))).real.max() for u in constants)
    stop = np.inf if rng.random() < 0.6 else slowest * 10 ** rng.uniform(-1.5, 0.5)
    order, method = rng.integers(2, 5) * (1 + rings) - 2 * rings, "truncate"
    if rng.random() < 0.3:
        method = "optimal"
    window = None if np.isinf(stop) else cb.TimeWindow(0, stop)
    with warnings.catch_warnings(record=True, action="always") as caught:
        seconds, rom = best_time(
            lambda: cb.bilinear_reduce(
                plant, min(order, plant.nstates - 2), method, window, inputs=limits
            )
        )
    if rings:
        true = max(absolute_integral(plant, rom, u, stop) for u in constants)
    else:
        true = max(under_constant(plant, rom, u, stop) for u in constants)
        searched = cb.TimeWindow(0, min(stop, 10 * slowest))
        if limits == cb.InputRange(0, 1, bandwidth=[None, None]) or kind is slow_corner:
            true = max(true, separate_search(plant, rom, limits, searched)[0])
    is_estimate = any("estimate from a linearization" in str(each.message) for each in caught)
    return kind.__name__, true / rom.reduction.peak_errors[0], is_estimate, seconds


def main(count=300, first=40_000):
    seeds, results = range(int(first), int(first) + int(count)), defaultdict(list)
    with ProcessPoolExecutor() as pool:
        for seed, (kind, *figures) in zip(seeds, pool.map(trial, seeds), strict=True):
            results[kind].append([seed, *figures])
    header("Kind", "Plants", "True over reported", "Worst seed", "Estimates", "Seconds", "At most")
    for kind, rows in results.items():
        seed, ratios, estimates, seconds = np.transpose(rows)
        span, worst = f"{ratios.min():.2f} to {ratios.max():.2f}", int(seed[ratios.argmax()])
        times = map(figure, (np.median(seconds), seconds.max()))
        row(kind, len(rows), span, worst, int(estimates.sum()), *times)


if __name__ == "__main__":
    main(*sys.argv[1:])
