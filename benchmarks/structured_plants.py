"""Seeded plants with the structures that dense random ones lack."""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import control_bilinear as cb


class Case(NamedTuple):
    family: str
    plant: cb.BilinearSS
    interval: object
    terms: int | None


def _decades(rng, low, high):
    return 10 ** rng.uniform(low, high)


def _rod(n, skew=0.0):
    """Diffusion with its slowest pole near -1, and with a drift to the right for `skew`."""
    side = (n + 1) ** 2 / 10
    return side * ((1 + skew) * np.eye(n, k=-1) - 2 * np.eye(n) + (1 - skew) * np.eye(n, k=1))


def _at(n, k):
    return np.eye(n)[k]


def chain(rng, n):
    """Neighbours that barely act on one another, and a weak short cut to a state that resonates."""
    side, far = _decades(rng, -2.5, -0.35), rng.integers(2, min(n, 14))
    A = -np.eye(n) + side * (np.eye(n, k=-1) + rng.choice([1, 1, 0.3, 0]) * np.eye(n, k=1))
    N = np.zeros((n, n))
    N[far, 0], N[far, far] = _decades(rng, -12, -2), 1
    return A, N, _at(n, 0), _at(n, far)


def weak_link(rng, n):
    """Rods that feed one another through N alone, by weak links and perhaps a strong one."""
    count = rng.integers(2, min(n, 8) + 1)
    k = n // count
    A, n = la.block_diag(*[_rod(k) * _decades(rng, -0.3, 0.3) for _ in range(count)]), k * count
    gains = np.ones(count - 1)
    gains[rng.integers(count - 1)] = _decades(rng, 0, 5) if rng.random() < 0.4 else 1
    for _ in range(rng.integers(1, 3)):
        gains[rng.integers(count - 1)] = _decades(rng, -11, -2)
    N = np.kron(np.diag(gains, -1) + np.diag(_at(count, rng.integers(count))), np.eye(k))
    if rng.random() < 0.4:  # faint ties make one symmetric whole of it
        A += _decades(rng, -14, -6) * (np.eye(n, k=1) + np.eye(n, k=-1))
    C = _at(n, -1) + rng.integers(2) * gains.prod().clip(max=1) * _at(n, 0)
    return A, N, _at(n, 0), C


def blocks(rng, n):
    """Rods with rates and units of their own, some not driven or not seen."""
    count = rng.integers(2, 5)
    k, rates = max(1, n // count), 10 ** rng.uniform(-2, 2, count)
    A = la.block_diag(*[rate * _rod(k, rng.choice([0, 0.3])) for rate in rates])
    N = np.kron(np.diag(np.sqrt(rates) * rng.uniform(0.2, 1, count)), np.diag(_at(k, 0)))
    units, kept = 10 ** rng.uniform(-6, 6, count), rng.random((2, count)) < 0.6
    kept[:, 0] = True
    B = np.kron(units * kept[0], _at(k, 0))
    C = np.kron(10 ** rng.uniform(-3, 0, count) / units * kept[1], rng.uniform(0, 1, k))
    return A, N, B, C


def resonance(rng, n):
    """A rod beside a lightly damped oscillator, which is faintly driven and seen."""
    omega, k = _decades(rng, 0, 3.5), n - 2
    decay = omega * _decades(rng, -6, -2)
    A = la.block_diag(_rod(k), [[-decay, omega], [-omega, -decay]])
    N = np.diag(_at(n, 0))
    N[k, 0] = rng.integers(2) * _decades(rng, -6, -1)
    B, C = _at(n, 0), np.append(np.full(k, 1 / k), [0, 0])
    B[k], C[k] = np.sqrt(decay) * 10 ** rng.uniform(-3, 0, 2)
    return A, N, B, C


def far_sensor(rng, n):
    """A rod that is driven at one end and seen at the other."""
    A = _rod(n, rng.choice([0, 0, 0.5, -0.5]) * min(1, 10 / n))
    return A, rng.integers(2) * np.diag(_at(n, rng.choice([0, n // 2]))), _at(n, 0), _at(n, -1)


FAMILIES = [chain, weak_link, blocks, resonance, far_sensor]


def draw(seed, large):
    """A plant of 4 to 10 states, or of 90 to 130, whose series converges."""
    rng, family = np.random.default_rng([seed, large]), FAMILIES[seed % len(FAMILIES)]
    A, N, B, C = family(rng, rng.integers(90, 131) if large else rng.integers(4, 11))
    start, low = _decades(rng, -1, 1), _decades(rng, -1, 3)
    intervals = [
        cb.TimeWindow(0, _decades(rng, -2.5, 1)),
        cb.TimeWindow(start, start * rng.uniform(1.5, 4)),
        cb.FrequencyBand(low, low * rng.uniform(1.2, 10)),
    ]
    intervals += [None] * (3 if large else 1)
    interval = intervals[rng.integers(len(intervals))]
    # The entries on the diagonal of N close the loops, and set the radius.
    loops = np.diag(N.diagonal())
    radii = (cb.series_radius(cb.BilinearSS(A, loops, B, C), each) for each in (None, interval))
    N += loops * (np.sqrt(rng.choice([0.01, 0.3, 0.7, 0.97]) / (max(radii) or 1)) - 1)
    order = rng.permutation(len(A)) if rng.random() < 0.5 else np.arange(len(A))
    A, N, B, C = A[order][:, order], N[order][:, order], B[order], C[order]
    E = np.diag(rng.uniform(0.5, 2, len(A))) if rng.random() < 0.3 else None
    A, N, B = (M if E is None else E @ M for M in (A, N, B))
    plant = cb.BilinearSS(sp.csc_array(A), N, B, C, E=E)
    return Case(family.__name__, plant, interval, rng.choice([None, None, None, 9]))
