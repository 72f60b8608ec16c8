"""All methods on seeded problems: the gain, the reliability and the cost of 'optimal'."""

import sys
import time
import warnings

import numpy as np
import plants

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
        start = time.perf_counter()
        rom = cb.bilinear_reduce(plant, order, method, **keywords)
        results[method] = rom, time.perf_counter() - start
    return results


def abscissa(sys):
    return sys.linear_part().poles().real.max()


def main(seed=0, verbose=False):
    warnings.simplefilter("ignore", cb.BilinearWarning)
    rows = []
    for label, plant, order, keywords in problems(seed):
        results = run(plant, order, keywords)
        margin = 1e-3 * abscissa(plant)
        errors = {
            method: rom.reduction.relative_error if abscissa(rom) <= margin else np.inf
            for method, (rom, _) in results.items()
        }
        best, seconds = results["optimal"]
        report, error = best.reduction, errors["optimal"]
        rows.append(
            {
                "stable": np.isfinite(error),
                "never worse": error**2 <= min(errors.values()) ** 2 + FLOOR**2,
                "converged": report.converged,
                "at the margin": report.at_margin,
                "gain": max(min(errors[m] for m in PAPER), FLOOR) / max(error, FLOOR),
                "cost": seconds / results["pseudo"][1],
                "seconds": seconds,
            }
        )
        if verbose:
            print(
                f"{label:58} error {error:.4e} gain {rows[-1]['gain']:6.3f} "
                f"steps {report.iterations:4} residual {max(report.optimality):.0e} "
                f"{seconds:5.2f} s {rows[-1]['cost']:5.1f}x",
                *(["margin"] * report.at_margin + ["NOT CONVERGED"] * (not report.converged)),
                *(["WORSE"] * (not rows[-1]["never worse"])),
                flush=True,
            )
    column = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    for key in ("stable", "never worse", "converged", "at the margin"):
        print(f"{key:16}{column[key].sum()} of {len(rows)}")
    gains = column["gain"][np.isfinite(column["gain"])]
    print(
        f"best error of the paper's methods over that of 'optimal': median {np.median(gains):.3f}, "
        f"worst {gains.min():.3f}, best {gains.max():.1f}"
    )
    for key, unit in (("cost", "times 'pseudo'"), ("seconds", "s")):
        print(f"cost: median {np.median(column[key]):.2f}, largest {column[key].max():.1f} {unit}")


if __name__ == "__main__":
    main(*(int(arg) for arg in sys.argv[1:] if arg.isdigit()), verbose="-v" in sys.argv)
