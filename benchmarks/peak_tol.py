"""`peak_tol`: whether a separate search stays within it, and whether a lower order would do."""

import sys
import warnings
from functools import partial

import cases
import mapped_plants
import numpy as np
from measure import figure, header, row
from worst import separate_search, timed

import control_bilinear as cb

#: The seconds of the separate search for each model, beyond which it starts no further round.
SECONDS = 8


def _row(name, asked, case, tol):
    try:
        seconds, rom = timed(partial(case.reduce, peak_tol=tol))
    except cb.ConvergenceError as error:
        return row(name, asked, "out of reach", str(error).partition(": ")[2].split(". ")[0])
    report, lower = rom.reduction, np.inf
    found = separate_search(case.plant, rom, case.inputs, report.interval, case.start, SECONDS)
    if rom.nstates > 3:
        with warnings.catch_warnings(action="ignore", category=cb.BilinearWarning):
            lower = case.reduce(rom.nstates - 3).reduction.peak_errors
    ratios = (f"{(peaks / tol).max():.2f}" for peaks in (report.peak_errors, found, lower))
    return row(name, asked, rom.nstates, *ratios, figure(seconds))


def main(*names):
    header("Plant", "Asked", "Order", "Reported", "Separate search", "Three orders less", "Seconds")
    for name in names or [*cases.CASES, "pipe"]:
        if name == "pipe":
            pipe = mapped_plants.pipe_with_volts(), mapped_plants.PIPE_VOLTS_LIMITS
            _row(name, "0.5 K", cases.Case(*pipe, 300, None, np.full(300, 293.0)), np.full(2, 0.5))
        elif (case := cases.CASES[name]()).plant is not None:
            spans = np.ptp(case.outputs(case.plant, *case.test_signals(), 1e-4), axis=(1, 2))
            for share in (0.01, 0.002):
                _row(name, f"{share:.1%}", case, share * spans)


if __name__ == "__main__":
    main(*sys.argv[1:])
