"""Large sparse models against a baseline in the same run, and the paper's timing tables."""

import importlib.util
import sys
import warnings
from functools import partial

import baseline
import plants
import scipy.sparse as sp
from measure import best_time, figure, header, isolated, row
from scipy.sparse.linalg import splu

import control_bilinear as cb

WINDOW, BAND = cb.TimeWindow(0, 0.05), cb.FrequencyBand(0, 2)
COLUMNS = "Model", "Ours", "Peak memory", "Baseline", "Its time", "Ours over the baseline"


def ours(plant, order, interval=None, method="truncate", repeats=3):
    return best_time(partial(cb.bilinear_reduce, plant, order, method, interval), repeats)[0]


def one_splu(plant, **options):
    return best_time(partial(splu, sp.csc_array(plant.A, copy=True), **options), 3)[0]


def symmetric_splu(plant):
    """SuperLU with the ordering and the pivots that suit a definite matrix."""
    options = {"SymmetricMode": True}
    return one_splu(plant, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


def without_the_extra(plant, order):
    """One truncation, in a process that cannot import the faster factors."""
    sys.modules["rslab"] = None
    return ours(plant, order, repeats=1)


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


def versus(model, measured, against, theirs):
    seconds, peak = measured
    cells = f"{figure(seconds)} s", f"{figure(peak)} GB", against, f"{figure(theirs)} s"
    row(model, *cells, figure(seconds / theirs))


def against_the_paper():
    header(*COLUMNS)
    plant = cb.models.heat(25)
    for interval in (None, WINDOW, BAND):
        # Ours sums all terms and the baseline only one, so the ratio is an upper bound.
        theirs = best_time(partial(baseline.truncate, plant, 6, interval, terms=1))[0]
        label = f"`heat(25)`, order 6, {interval or 'whole range'}"
        versus(label, isolated(ours, plant, 6, interval), "the paper's, one term", theirs)


def large_models():
    header(*COLUMNS)
    plant, label = cb.models.heat(200), "`heat(200)`, order 10"
    whole = isolated(ours, plant, 10)
    versus(label, whole, "`splu(A)`", one_splu(plant))
    versus(label, whole, "pyMOR, linear part", pymor(plant, 10))
    for interval in (WINDOW, cb.FrequencyBand(10, 1000)):
        versus(f"{label}, {interval}", isolated(ours, plant, 10, interval), "whole range", whole[0])
    optimal = isolated(ours, plant, 10, None, "optimal")
    versus(f"{label}, `'optimal'`", optimal, "truncation", whole[0])
    if (plant := plants.rail(5177)) is not None:
        label = "rail, 5,177 states, order 20"
        versus(label, isolated(ours, plant, 20), "pyMOR, linear part", pymor(plant, 20))


def factors():
    """A plate and a solid, with the extra `fast` if it is installed, and without it."""
    header(*COLUMNS)
    for name, plant, against, reference in [
        ("`heat(500)`", cb.models.heat(500), "`splu(A)`", one_splu),
        ("30³ cube", plants.cube(30), "SuperLU, symmetric mode", symmetric_splu),
    ]:
        theirs = reference(plant)
        if importlib.util.find_spec("rslab"):
            versus(f"{name}, order 10, with `fast`", isolated(ours, plant, 10), against, theirs)
        versus(
            f"{name}, order 10, without", isolated(without_the_extra, plant, 10), against, theirs
        )


def giants():
    """Run only by name, as these need the extra `fast` and up to 12 GB."""
    header("Model", "States", "Truncation to order 10", "Peak memory")
    for name, plant in ("`heat(1000)`", cb.models.heat(1000)), ("60³ cube", plants.cube(60)):
        seconds, peak = isolated(partial(ours, repeats=1), plant, 10)
        row(name, f"{plant.nstates:,}", f"{figure(seconds)} s", f"{figure(peak)} GB")


def paper_timings():
    header("Model", "BT", "Limited BT", "HOMORA", "Limited HOMORA", "Pseudo-optimal")
    for k, interval in ((50, BAND), (23, cb.TimeWindow(0.5, 1.5))):
        reduce = partial(cb.bilinear_reduce, cb.models.heat(k), 1, terms=4)
        methods = "bt", "truncate", "homora", "irka", "pseudo"
        calls = (partial(reduce, m, None if m in ("bt", "homora") else interval) for m in methods)
        row(f"`heat({k})`, {interval}", *(f"{figure(best_time(call, 3)[0])} s" for call in calls))


def families():
    warnings.simplefilter("always", cb.ConvergenceWarning)
    header("Family", "States", "Norm", "Truncation to order 8")
    for name, (plant, interval, scale) in plants.hard_families(100).items():
        options = {"interval": interval, "input_scale": scale}
        norm = partial(cb.h2_norm, plant, **options)
        reduce = partial(cb.bilinear_reduce, plant, 8, "truncate", keep_stable=False, **options)
        results = [best_time(partial(_outcome, call)) for call in (norm, reduce)]
        row(name, f"{plant.nstates:,}", *(f"{figure(t)} s{note}" for t, note in results))


def _outcome(call):
    with warnings.catch_warnings(record=True) as caught:
        try:
            call()
        except cb.ConvergenceError:
            return ", `ConvergenceError`"
    return ", `ConvergenceWarning`" * any(w.category is cb.ConvergenceWarning for w in caught)


def main(*names):
    usual = against_the_paper, large_models, factors, paper_timings, families
    parts = {part.__name__: part for part in (*usual, giants)}
    if unknown := set(names) - set(parts):
        sys.exit(f"there is no part {', '.join(unknown)}; choose from {', '.join(parts)}")
    for part in [parts[name] for name in names] or usual:
        part()


if __name__ == "__main__":
    main(*sys.argv[1:])
