"""Design studies: the error of the worst design, which each test here finds on the plant itself."""

import itertools
import sys
from functools import partial

import design_plants
import numpy as np
import scipy.sparse as sp
from cases import simulated_error
from fitting import percent
from large_plants import lu_seconds
from measure import best_time, figure, header, row
from scipy.sparse.linalg import splu

import control_bilinear as cb


def designs_of(study, count):
    """Rows of inputs: the corners and log-uniform values of the parameters, and a last one of 1."""
    low, high = (np.array(limit[:-1]) for limit in (study.inputs.low, study.inputs.high))
    ends = list(itertools.product(*zip(low, high, strict=True)))
    inside = low * (high / low) ** np.random.default_rng(21).random((count, len(low)))
    return np.insert(np.vstack([ends, inside]), len(low), 1, axis=1)


def worst_step(study, rom, count=12):
    t = np.linspace(0, rom.reduction.horizon, 201)
    return max(
        simulated_error(
            *(cb.forced_response(s, t, u, rtol=1e-5, squeeze=False).y for s in (study.plant, rom))
        )
        for u in designs_of(study, count)
    )


def worst_steady(study, rom):
    return max(
        abs(rom.operating_point(u).outputs / study.plant.operating_point(u).outputs - 1).max()
        for u in designs_of(study, 100)
    )


def worst_frequency_response(study, rom):
    def response(sys, u):
        A = sp.csc_array(sys.A + sum(uk * Nk for uk, Nk in zip(u[:-1], sys.N, strict=False)))
        eye, omega = sp.eye_array(sys.nstates, format="csc"), np.append(0, np.geomspace(1, 100, 12))
        return np.array([sys.C @ splu(1j * w * eye - A).solve(sys.B[:, -1] + 0j) for w in omega])

    pairs = ([response(s, u) for s in (study.plant, rom)] for u in designs_of(study, 20))
    return max(abs(exact - ours).max() / abs(exact).max() for exact, ours in pairs)


STUDIES = {
    "thermal block": (design_plants.thermal_block, {"error_tol": 0.02}, worst_step),
    "fin": (design_plants.fin, {"error_tol": 0.01}, worst_steady),
    "conduction": (design_plants.conduction, {"orders": 12}, worst_frequency_response),
}


def main(*names):
    header("Plant", "Asked", "Order", "Reported", "Measure", "Worst design", "LUs")
    for name in names or STUDIES:
        make, aim, measure = STUDIES[name]
        if study := make():
            reduce = partial(cb.bilinear_reduce, study.plant, **study.options, **aim)
            seconds, rom = best_time(reduce)
            errors = percent(rom.reduction.simulated_error), percent(measure(study, rom))
            row(
                name,
                aim,
                rom.nstates,
                errors[0],
                measure.__name__,
                errors[1],
                figure(seconds / lu_seconds()),
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
