"""Fits of plants whose states, equations, inputs, outputs and time are in other units."""

import sys
import warnings
from typing import NamedTuple

import numpy as np
import scipy.signal
import scipy.sparse as sp
from measure import header, row

import control_bilinear as cb

#: The simulated error may change by this factor.
LIMIT = 1.5
DECADES = 9


class Case(NamedTuple):
    """The arguments of a fit. Without a `stop`, the runs last until the plant settles."""

    plant: cb.BilinearSS
    low: np.ndarray
    high: np.ndarray
    starts: np.ndarray | None
    stop: float | None
    order: int

    def reduce(self, method="optimal"):
        """The reduced model."""
        window = self.stop and cb.TimeWindow(0, self.stop)
        inputs = cb.InputRange(self.low, self.high)
        return cb.bilinear_reduce(
            self.plant, self.order, method, window, inputs=inputs, initial_states=self.starts
        )


def _band(n, below, on, above):
    return on * np.eye(n) + below * np.eye(n, k=-1) + above * np.eye(n, k=1)


def dense(rng):
    """A, N and E with no structure."""
    n = rng.integers(5, 13)
    S, N, E = rng.standard_normal((3, n, n)) / np.sqrt(n)
    A = S - S.T - np.diag(np.geomspace(1, 30, n))
    return A, 0.3 * N, np.eye(n) + 0.2 * E if rng.random() < 0.5 else None


def cascade(rng):
    """Lags that each drive the next, and none an earlier one."""
    rates = rng.uniform(1, 10, rng.integers(5, 13))
    return np.diag(rates[1:], -1) - np.diag(rates), -0.3 * np.diag(rates), None


def modes(rng):
    """Uncoupled lags over three decades."""
    rates = np.geomspace(1, 1000, rng.integers(6, 13))
    return -np.diag(rates), -np.diag(rates * rng.uniform(0, 0.5, len(rates))), None


def companion(rng):
    """A low-pass filter in controller form."""
    A = scipy.signal.tf2ss(*scipy.signal.butter(rng.integers(4, 7), 1, analog=True))[0]
    return A, -0.1 * np.eye(len(A)), None


def masses(rng):
    """A damped chain of masses, in positions and velocities."""
    n = rng.integers(3, 7)
    K, zero, eye = _band(n, -1, 2, -1), np.zeros((n, n)), np.eye(n)
    N = np.diag(-0.3 * (np.arange(2 * n) == n))
    E = np.diag(np.append(np.ones(n), rng.uniform(1, 2, n)))
    return np.block([[zero, eye], [-K, -0.4 * (eye + K)]]), N, E


def rod(rng):
    """Finite elements for heat flow, with enough states to be compressed."""
    n = rng.integers(65, 260)
    N = np.diag(-2.0 * (np.arange(n) == n - 1))
    return sp.csc_array(n * _band(n, 1, -2, 1)), N, _band(n, 1, 4, 1) / (6 * n)


def flow(rng):
    """Finite differences for convection and diffusion, with enough states to be compressed."""
    n = rng.integers(65, 260)
    wind = n * _band(n, 1, -1, 0)
    return sp.csc_array(0.1 * n**2 * _band(n, 1, -2, 1) + wind), 0.5 * wind, None


KINDS = [dense, cascade, modes, companion, masses, rod, flow]


def draw(seed):
    """A plant in plain units."""
    rng = np.random.default_rng(seed)
    A, N, E = KINDS[seed % len(KINDS)](rng)
    n, m, p = len(N), rng.integers(1, 3), rng.integers(1, 4)
    waves = np.cos(np.outer(np.linspace(0, np.pi, n), np.arange(4))) if n > 60 else np.eye(n)

    def shapes(count):
        return waves @ rng.standard_normal((waves.shape[1], count))

    drift = shapes(1)[:, 0] * (rng.random() < 0.4)
    plant = cb.BilinearSS(A, [N, None][:m], shapes(m), shapes(p).T, E=E, drift=drift)
    starts = 0.3 * shapes(rng.integers(1, 3)) if rng.random() < 0.3 else None
    stop = 5.0 if rng.random() < 0.5 else None
    return Case(plant, np.array([0.0, -1])[:m], np.ones(m), starts, stop, int(rng.integers(2, 4)))


def rescaled(case, seed):
    """The same case with each quantity in a unit of its own, and the units of x and of y."""
    rng, plant = np.random.default_rng([seed, 1]), case.plant
    sizes = plant.nstates, plant.nstates, plant.ninputs, plant.noutputs, None
    x, rows, u, y, t = (10 ** rng.uniform(-DECADES, DECADES, size) for size in sizes)
    E = plant.E
    if E is None and rng.random() < 0.5:
        rows = t / x
    else:
        E = sp.eye_array(len(x)) if E is None else E
        E = sp.diags_array(rows / t) @ E @ sp.diags_array(x)
    A, *N = (sp.diags_array(rows) @ M @ sp.diags_array(x) for M in (plant.A, *plant.N))
    B, C = rows[:, None] * plant.B * u, plant.C * x / y[:, None]
    N = [Nk * unit for Nk, unit in zip(N, u, strict=True)]
    plant = cb.BilinearSS(A, N, B, C, E=E, drift=rows * plant.drift)
    starts = None if case.starts is None else case.starts / x[:, None]
    stop = case.stop and case.stop / t
    return Case(plant, case.low / u, case.high / u, starts, stop, case.order), x, y


def main(seeds=range(100)):
    factors = []
    header("Seed", "Kind", "States", "Simulated error", "In other units", "Factor")
    for seed in seeds:
        case = draw(seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cb.BilinearWarning)
            pair = [c.reduce().reduction.simulated_error for c in (case, rescaled(case, seed)[0])]
        factors.append(max(pair) / min(pair))
        kind, errors = KINDS[seed % len(KINDS)].__name__, (f"{error:.3g}" for error in pair)
        row(seed, kind, case.plant.nstates, *errors, f"{factors[-1]:.3f}")
    within = sum(factor <= LIMIT for factor in factors)
    print(f"\n{within} of {len(factors)} within {LIMIT}; the largest factor is {max(factors):.3f}")


if __name__ == "__main__":
    main([int(seed) for seed in sys.argv[1:]] or range(100))
