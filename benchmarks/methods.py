"""All methods on seeded problems: what 'optimal' gains and costs, and the search for an order."""

import argparse
import itertools
import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import plants
from measure import best_time, figure, header, row

import control_bilinear as cb

PAPER = ("truncate", "irka", "pseudo")
#: Differences below this fraction of the plant's norm are rounding.
FLOOR = 1e-7


def problems(seed, count=126):
    """Yield (label, plant, order, keywords): six families, three intervals, orders 1 to 12."""
    rng = np.random.default_rng(seed)
    for index in range(count):
        family = ("random", "heat", "convection", "damped", "carleman", "rail")[index % 6]
        draw, scale = int(rng.integers(2**31)), None
        if family == "random":
            sizes = rng.integers([15, 2, 1], [41, 4, 4])
            plant, rate = plants.random_plant(*sizes, seed=draw, mass=bool(draw % 2)), 2
        elif family == "heat":
            plant, rate = cb.models.heat(int(rng.integers(6, 13)), rng.uniform(0.2, 0.7)), 30
        elif family == "convection":
            plant, rate = plants.convection(int(rng.integers(6, 11)), rng.uniform(10, 80)), 80
        elif family == "damped":
            plant, rate = plants.spring_chain(int(rng.integers(8, 21)), seed=draw), 0.3
        elif family == "carleman":
            make, rate = (cb.models.rc_ladder, 30) if draw % 2 else (cb.models.burgers, 3)
            plant = make(int(rng.integers(5, 9)))
            scale = np.sqrt(0.4 / cb.series_radius(plant))
        else:
            plant, rate = plants.rail(109, 1000 if draw % 2 else 1), 0.01
        rate *= rng.uniform(0.5, 2)
        window, band = (
            cb.TimeWindow(0, 2 / rate),
            cb.FrequencyBand(rate / 2 * (draw % 3 > 0), 3 * rate),
        )
        interval, order = (None, window, band)[index // 6 % 3], int(rng.integers(1, 13))
        if plant is not None:
            keywords = {"interval": interval, "input_scale": scale}
            yield f"{index} {family} n={plant.nstates} r={order} {interval}", plant, order, keywords


def run(plant, order, keywords):
    """Each method's model and seconds."""
    results = {}
    for method in (*PAPER, "matchdc", "optimal"):
        seconds, rom = best_time(partial(cb.bilinear_reduce, plant, order, method, **keywords))
        results[method] = rom, seconds
    return results


def abscissa(sys):
    return sys.linear_part().poles().real.max()


def measure_problem(plant, order, keywords):
    """The figures of 'optimal' on one problem."""
    results, margin = run(plant, order, keywords), 1e-3 * abscissa(plant)
    errors = {
        method: rom.reduction.relative_error
        if abscissa(rom) <= (0 if method in ("truncate", "optimal") else margin)
        else np.inf
        for method, (rom, _) in results.items()
    }
    best, seconds = results["optimal"]
    error = errors["optimal"]
    return {
        "Stable": np.isfinite(error),
        "At the margin": best.reduction.at_margin,
        "Converged": best.reduction.converged,
        "No worse than another method": error**2 <= min(errors.values()) ** 2 + FLOOR**2,
        "error": error,
        "gain": max(min(errors[m] for m in PAPER), FLOOR) / max(error, FLOOR),
        "cost": seconds / results["pseudo"][1],
        "seconds": seconds,
    }


def optimal(seed, verbose, reference):
    """The table of 'optimal'. The errors go into the file `reference`, or are held against it."""
    rows = {}
    for label, plant, order, keywords in problems(seed):
        rows[label] = measure_problem(plant, order, keywords)
        if verbose:
            print(label, *(f"{key}: {value:.4g}" for key, value in rows[label].items()), sep=" | ")
    column = {key: np.array([each[key] for each in rows.values()]) for key in rows[label]}
    header("`'optimal'`", "Result")
    for key in (key for key in column if key[0].isupper()):
        row(key, f"{column[key].sum()} of {len(rows)}")
    for key, name in (
        ("gain", "The best error of the paper's methods, over its own"),
        ("cost", "Its time over that of `'pseudo'`"),
        ("seconds", "Its time, in s"),
    ):
        values = column[key][np.isfinite(column[key])]
        row(name, f"median {figure(np.median(values))}, largest {figure(values.max())}")
    if reference and reference.exists():
        earlier = json.loads(reference.read_text())
        ratios = column["error"] / np.hypot([earlier[label] for label in rows], FLOOR)
        within = f"{(ratios <= 1.001).sum()} of {len(rows)}, at most {ratios.max():.4f} times"
        row(f"Within 0.1% of the errors in {reference.name}", within)
    elif reference:
        reference.write_text(json.dumps(dict(zip(rows, column["error"], strict=True))))


def order_search():
    """The time to find an order, beside that of one reduction at the order found."""
    header("Search for the order", "`error_tol`", "Order", "Time", "Over one reduction")
    for states, error_tol in itertools.product((109, 1357, 5177), (1e-2, 1e-3)):
        if (plant := plants.rail(states)) is not None:
            search, rom = best_time(partial(cb.bilinear_reduce, plant, error_tol=error_tol), 2)
            one, _ = best_time(partial(cb.bilinear_reduce, plant, rom.nstates), 2)
            cells = rom.nstates, f"{figure(search)} s", figure(search / one)
            row(f"rail, {states:,} states", error_tol, *cells)


def main(seed=0, verbose=False, reference=None):
    warnings.simplefilter("ignore", cb.BilinearWarning)
    optimal(seed, verbose, reference)
    order_search()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seed", type=int, nargs="?", default=0)
    parser.add_argument("-v", "--verbose", action="store_true", help="print each problem")
    parser.add_argument(
        "--reference", type=Path, help="a file of errors: written if absent, else compared with"
    )
    main(**vars(parser.parse_args()))
