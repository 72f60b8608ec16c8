"""Large sparse models against a baseline in the same run, and the paper's timing tables."""

import sys
import warnings
from functools import partial

import baseline
import plants
import scipy.sparse as sp
from measure import best_time, header, isolated, row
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
        model = LTIModel.from_matrices(A, plant.B.copy(), plant.C.copy(), E=E)
        return BTReductor(model).reduce(order)

    return best_time(reduce, 2)[0]


def versus(model, measured, against, theirs, faster=False):
    seconds, peak = measured
    ratio = f"{theirs / seconds:.1f} times faster" if faster else f"{seconds / theirs:.2f} times"
    row(model, f"{seconds:.2f} s", f"{peak:.2f} GB", against, f"{theirs:.2f} s", ratio)


def against_the_paper():
    header("Model", "Ours", "Peak memory", "Baseline", "Its time", "Ratio")
    plant = cb.models.heat(50)
    for interval in (None, WINDOW, BAND):
        # One term takes minutes already. Ours sums them all, so the ratio is a lower bound.
        theirs = best_time(partial(baseline.truncate, plant, 6, interval, terms=1))[0]
        label = f"`heat(50)`, order 6, {interval or 'whole range'}"
        versus(label, isolated(ours, plant, 6, interval), "the paper's, one term", theirs, True)


def large_models():
    header("Model", "Ours", "Peak memory", "Baseline", "Its time", "Ratio")
    plant, label = cb.models.heat(200), "`heat(200)`, order 10"
    whole = isolated(ours, plant, 10)
    versus(label, whole, "`splu(A)`", one_splu(plant))
    versus(label, whole, "pyMOR, linear part", pymor(plant, 10), True)
    for interval in (WINDOW, cb.FrequencyBand(10, 1000)):
        versus(f"{label}, {interval}", isolated(ours, plant, 10, interval), "whole range", whole[0])
    optimal = isolated(ours, plant, 10, None, "optimal")
    versus(f"{label}, `'optimal'`", optimal, "truncation", whole[0])
    plant = cb.models.heat(500)
    versus("`heat(500)`, order 10", isolated(ours, plant, 10), "`splu(A)`", one_splu(plant))
    if (plant := plants.rail(5177)) is not None:
        label = "rail, 5,177 states, order 20"
        versus(label, isolated(ours, plant, 20), "pyMOR, linear part", pymor(plant, 20), True)


def paper_timings():
    header("Model", "BT", "Limited BT", "HOMORA", "Limited HOMORA", "Pseudo-optimal")
    for k, interval in ((50, BAND), (23, cb.TimeWindow(0.5, 1.5))):
        reduce = partial(cb.bilinear_reduce, cb.models.heat(k), 1, terms=4)
        methods = "bt", "truncate", "homora", "irka", "pseudo"
        calls = (partial(reduce, m, None if m in ("bt", "homora") else interval) for m in methods)
        row(f"`heat({k})`, {interval}", *(f"{best_time(call, 3)[0]:.2f} s" for call in calls))


def families():
    warnings.simplefilter("always", cb.ConvergenceWarning)
    header("Family", "States", "Norm", "Truncation to order 8")
    for name, (plant, interval, scale) in plants.hard_families(100).items():
        options = {"interval": interval, "input_scale": scale}
        norm = partial(cb.h2_norm, plant, **options)
        reduce = partial(cb.bilinear_reduce, plant, 8, "truncate", keep_stable=False, **options)
        results = [best_time(partial(_outcome, call)) for call in (norm, reduce)]
        row(name, f"{plant.nstates:,}", *(f"{seconds:.1f} s{note}" for seconds, note in results))


def _outcome(call):
    with warnings.catch_warnings(record=True) as caught:
        try:
            call()
        except cb.ConvergenceError:
            return ", `ConvergenceError`"
    return ", `ConvergenceWarning`" * any(w.category is cb.ConvergenceWarning for w in caught)


def main(*parts):
    for part in (against_the_paper, large_models, paper_timings, families):
        if not parts or part.__name__ in parts:
            part()


if __name__ == "__main__":
    main(*sys.argv[1:])
