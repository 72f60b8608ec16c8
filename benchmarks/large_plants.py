"""Large plants for given inputs, with their checks, in units of one LU of the battery."""

import sys
from functools import cache, partial

import design_plants
import numpy as np
import power_module
import scipy.sparse as sp
from measure import best_time, figure, header, isolated, row
from scipy.sparse.linalg import splu

import control_bilinear as cb


def _lu_seconds():
    return best_time(partial(splu, sp.csc_array(design_plants.battery().plant.A, copy=True)), 3)[0]


@cache
def lu_seconds():
    """The time of one `splu(A)` of the battery, in a fresh process. A used heap can halve it."""
    return isolated(_lu_seconds)[0]


def _module(*arguments, **options):
    options |= {"inputs": power_module.LIMITS, "initial_states": power_module.START}
    return power_module.power_module(*arguments), options


def _battery(**aim):
    study = design_plants.battery()
    return study.plant, study.options | aim


WORK = {
    "module, order 10, 60 s": partial(_module, orders=10, interval=cb.TimeWindow(0, 60)),
    "module, 0.5 K": partial(_module, peak_tol=0.5),
    "module with the dies' tops, 0.5 K": partial(_module, 1, True, peak_tol=0.5),
    "fine module, 0.5 K": partial(_module, 2.2, peak_tol=0.5),
    "battery, 0.1 K": partial(_battery, peak_tol=0.1),
    "battery, order 30": partial(_battery, orders=30),
}


def _reduce(name):
    plant, options = WORK[name]()
    return best_time(partial(cb.bilinear_reduce, plant, **options))


def main(*names):
    print(f"\nAn LU takes {lu_seconds():.2f} s.")
    header("Work", "States", "Order", "Peak, K", "Simulated on the plant", "Seconds", "LUs", "GB")
    for name in names or WORK:
        (seconds, rom), memory = isolated(_reduce, name)
        plant, peaks = WORK[name]()[0], rom.reduction.peak_errors
        again = cb.worst_case(plant, rom, int(np.argmax(peaks))).peak_errors.max()
        costs = map(figure, (seconds, seconds / lu_seconds(), memory))
        row(name, plant.nstates, rom.nstates, f"{peaks.max():.3g}", f"{again:.3g}", *costs)


if __name__ == "__main__":
    main(*sys.argv[1:])
