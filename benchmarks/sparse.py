"""Large sparse models against a baseline in the same run, and the paper's timing tables."""

import sys
import warnings
from functools import partial

import baseline
import plants
import scipy.sparse as sp
from measure import best_time, isolated
from scipy.sparse.linalg import splu

import control_bilinear as cb

WINDOW, BAND = cb.TimeWindow(0, 0.05), cb.FrequencyBand(0, 2)


def ours(plant, order, interval=None, method="truncate"):
    repeats = 3 if plant.nstates < 100_000 else 1
    return best_time(partial(cb.bilinear_reduce, plant, order, method, interval), repeats)[0]


def one_splu(plant):
    return best_time(partial(splu, sp.csc_array(plant.A, copy=True)), 3)[0]


def pymor(plant, order):
    """pyMOR's balanced truncation of the linear part alone."""
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import LTIModel
    from pymor.reductors.bt import BTReductor

    set_log_levels({"pymor": "ERROR"})
    A, E = (M if M is None else sp.csc_matrix(M, copy=True) for M in (plant.A, plant.E))

    def reduce():
        return BTReductor(LTIModel.from_matrices(A, plant.B.copy(), plant.C.copy(), E=E)).reduce(
            order
        )

    return best_time(reduce, 2)[0]


def row(model, seconds, peak, against, theirs, target):
    ratio = (
        f"{theirs / seconds:.1f} times faster"
        if "faster" in target
        else f"{seconds / theirs:.2f} times"
    )
    print(
        f"| {model} | {seconds:.2f} s | {peak:.2f} GB | {against} | {theirs:.2f} s | {ratio} | {target} |",
        flush=True,
    )


def targets():
    print(
        "| Model | Ours | Peak memory | Baseline | Its time | Ratio | Target |\n" + "|---" * 7 + "|"
    )
    plant = cb.models.heat(50)
    for interval in (None, WINDOW, BAND):
        theirs = best_time(partial(baseline.truncate, plant, 6, interval, terms=4))[0]
        label = f"`heat(50)`, order 6, {interval or 'whole range'}"
        row(
            label,
            *isolated(ours, plant, 6, interval),
            "the paper's procedure",
            theirs,
            "200 times faster",
        )
    plant, label = cb.models.heat(200), "`heat(200)`, order 10"
    whole = isolated(ours, plant, 10)
    row(label, *whole, "`splu(A)`", one_splu(plant), "15 times")
    row(label, *whole, "pyMOR, linear part", pymor(plant, 10), "3 times faster")
    for interval in (WINDOW, BAND):
        row(
            f"{label}, {interval}",
            *isolated(ours, plant, 10, interval),
            "whole range",
            whole[0],
            "2 times",
        )
    row(
        f"{label}, `'optimal'`",
        *isolated(ours, plant, 10, None, "optimal"),
        "truncation",
        whole[0],
        "3 times",
    )
    plant = cb.models.heat(500)
    row(
        "`heat(500)`, order 10",
        *isolated(ours, plant, 10),
        "`splu(A)`",
        one_splu(plant),
        "10 times, 3 GB",
    )
    if (plant := plants.rail(5177)) is not None:
        label = "rail, 5,177 states, order 20"
        row(
            label,
            *isolated(ours, plant, 20),
            "pyMOR, linear part",
            pymor(plant, 20),
            "1 times faster",
        )


def paper_timings():
    print(
        "| Model, order 1, `terms=4` | BT | Limited BT | HOMORA | Limited HOMORA | Pseudo-optimal |\n"
        + "|---" * 6
        + "|"
    )
    for k, interval in ((50, BAND), (23, cb.TimeWindow(0.5, 1.5))):
        reduce = partial(cb.bilinear_reduce, cb.models.heat(k), 1, terms=4)
        calls = [
            ("bt", None),
            ("truncate", interval),
            ("homora", None),
            ("irka", interval),
            ("pseudo", interval),
        ]
        seconds = [best_time(partial(reduce, *call), 3)[0] for call in calls]
        print(f"| `heat({k})`, {interval} |", " | ".join(f"{s:.3f} s" for s in seconds), "|")


def families():
    warnings.simplefilter("always", cb.ConvergenceWarning)
    print("| Family | States | Norm | Truncation to order 8 |\n|---|---|---|---|")
    for name, (plant, interval, scale) in plants.hard_families(100).items():
        cells = []
        for call in (
            partial(cb.h2_norm, plant, interval, input_scale=scale),
            partial(
                cb.bilinear_reduce,
                plant,
                8,
                "truncate",
                interval,
                input_scale=scale,
                keep_stable=False,
            ),
        ):
            seconds, outcome = best_time(partial(_outcome, call))
            cells.append(f"{seconds:.1f} s{outcome}")
        print(f"| {name} | {plant.nstates:,} |", " | ".join(cells), "|", flush=True)


def _outcome(call):
    with warnings.catch_warnings(record=True) as caught:
        try:
            call()
        except cb.ConvergenceError:
            return ", `ConvergenceError`"
    return ", `ConvergenceWarning`" * any(w.category is cb.ConvergenceWarning for w in caught)


def main(*parts):
    for part in (targets, paper_timings, families):
        if not parts or part.__name__ in parts:
            part()
            print()


if __name__ == "__main__":
    main(*sys.argv[1:])
