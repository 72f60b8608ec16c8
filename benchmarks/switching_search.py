"""A search for growth under switching that shares nothing with the package's."""

import itertools

import numpy as np
import scipy.linalg as la


def fastest_growth(matrices, runs=24, steps=400, sweeps=12, angles=(0.2, 1, 5), seed=0):
    """The largest rate of growth found for x' = A x, with A switching among these matrices.

    A forward pass picks each step's matrix so that it serves the last adjoint best. The rate is
    that of the whole sequence, repeated. A step turns the fastest pole by each of the `angles`.
    """
    rng, each, r = np.random.default_rng(seed), np.arange(runs), len(matrices[0])
    poles, modes = np.linalg.eig(matrices)
    fastest, best = abs(poles.imag).max() or np.median(abs(poles)), poles.real.max()
    modes = modes.swapaxes(1, 2).reshape(-1, r).real
    for h in np.divide(angles, fastest):
        maps = np.array([la.expm(h * A) for A in matrices])
        jumps = rng.random((steps, runs)) < np.geomspace(0.005, 0.5, runs)
        choice = np.cumsum(jumps * rng.integers(1, len(maps), jumps.shape), axis=0) % len(maps)
        start = end = modes[rng.integers(len(modes), size=runs)] + 1e-3 * rng.random((runs, r))
        for _ in range(sweeps):
            adjoints = [_unit(end)]
            for chosen in choice[:0:-1]:
                adjoints.append(_unit((adjoints[-1][:, None] @ maps[chosen])[:, 0]))
            x, whole, logarithm = _unit(start), np.eye(r), np.zeros(runs)
            for k, adjoint in enumerate(adjoints[::-1]):
                options = x @ maps.mT
                choice[k] = (options * adjoint).sum(2).argmax(0)
                x, whole = _unit(options[choice[k], each]), maps[choice[k]] @ whole
                if k % 10 == 0:
                    sizes = abs(whole).max((1, 2))
                    whole, logarithm = whole / sizes[:, None, None], logarithm + np.log(sizes)
            radii = abs(np.linalg.eigvals(whole)).max(1)
            best = max(best, (logarithm + np.log(radii + 1e-300)).max() / (steps * h))
            start, end = (x[:, None] @ whole)[:, 0], x
    return best


def _unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def corner_matrices(sys, inputs):
    """A system's state matrices at the corners of a range."""
    limits = np.broadcast_arrays(inputs.low, inputs.high, np.zeros(sys.ninputs))[:2]
    terms = [(low * N, high * N) for low, high, N in zip(*limits, sys.N, strict=True) if N.any()]
    return np.array([sys.A + sum(choice) for choice in itertools.product(*terms)])
