"""`peak_tol`: whether a separate search stays within it, and what it costs."""

import sys
from functools import partial

import cases
import mapped_plants
import numpy as np
from large_plants import lu_seconds
from measure import best_time, figure, header, row
from worst import separate_search

#: The seconds of the separate search for each model, beyond which it starts no further round.
SECONDS = 8


def _row(name, asked, case, tol):
    """The LUs of the default method and of the truncation, after the row is printed."""
    seconds, rom = best_time(partial(case.reduce, peak_tol=tol))
    quick = best_time(partial(case.reduce, method="truncate", peak_tol=tol))[0]
    report, lus = rom.reduction, np.array([seconds, quick]) / lu_seconds()
    found = separate_search(case.plant, rom, case.inputs, report.interval, case.start, SECONDS)
    ratios = report.peak_errors / tol, found / tol, found / report.peak_errors
    row(name, asked, rom.nstates, *(f"{each.max():.2f}" for each in ratios), *map(figure, lus))
    return lus


def main(*names):
    header(
        "Plant", "Asked", "Order", "Reported", "Separate search", "Over the reported", "LUs",
        "By `'truncate'`",
    )  # fmt: skip
    lus = []
    for name in names or [*cases.CASES, "pipe"]:
        if name == "pipe":
            pipe = mapped_plants.pipe_with_volts(), mapped_plants.PIPE_VOLTS_LIMITS
            _row(name, "0.5 K", cases.Case(*pipe, 300, None, np.full(300, 293.0)), np.full(2, 0.5))
        elif (case := cases.CASES[name]()).plant is not None:
            spans = np.ptp(case.outputs(case.plant, *case.test_signals(), 1e-4), axis=(1, 2))
            rows = [_row(name, f"{share:.1%}", case, share * spans) for share in (0.01, 0.002)]
            lus += rows * (name not in ("rail", "variable damper"))
    if lus:
        default, quick = map(figure, np.median(lus, axis=0))
        print(
            f"\nBut for the rail, the damper and the pipe, the medians are {default} and {quick}."
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
