"""Reduction for given inputs, against the H2 route and Operator Inference, on unseen shapes."""

import sys
import warnings
from functools import partial

import cases
import numpy as np
import scipy.sparse as sp
from large_plants import lu_seconds
from measure import best_time, figure, header, isolated, row
from scipy.sparse.linalg import splu

import control_bilinear as cb
from control_bilinear.reduction.for_inputs import shapes


def percent(error):
    return f"{figure(100 * error)}%" if error < 10 else "blows up"


def error_of(case, sys, test, start=None):
    """The simulated error on (times, inputs, the plant's outputs)."""
    t, u, exact = test
    try:
        if start is None:
            return cases.simulated_error(exact, case.outputs(sys, t, u, 1e-6))
        outputs = cb.forced_response(sys, t, u, start, rtol=1e-4, squeeze=False).outputs
    except (cb.UnstableSystemError, cb.ConvergenceError):
        return np.inf
    with np.errstate(over="ignore"):
        return cases.simulated_error(exact, outputs)


def training_runs(case, seed, count):
    """Runs of the kinds that our own fit is trained on."""
    s, m = np.linspace(0, 1, 301), case.plant.ninputs
    v = shapes.in_range(np.random.default_rng(seed), s, count, np.full(m, np.inf), m, shapes.MIXED)
    return s * case.horizon, case.scaled(v.T)


def operator_inference(case):
    """The best model and its start, by the error on held-out runs.

    It gets exact derivatives and inputs scaled to [-1, 1]. The search covers the regularization,
    and whether the states are taken about their mean. The outputs follow by least squares.
    """
    import opinf

    plant, m, r = case.plant, case.plant.ninputs, case.order
    x0 = np.zeros(plant.nstates) if case.start is None else case.start
    t, u = training_runs(case, 10, 48)
    response = cb.forced_response(plant, t, u, x0, rtol=1e-6, return_states=True, squeeze=False)
    X, U, Y = (np.reshape(M, (len(M), -1)) for M in (response.states, u, response.outputs))
    rates = plant.A @ X + plant.B @ U + plant.drift[:, None]
    rates += sum(uk * (Nk @ X) for uk, Nk in zip(U, plant.N, strict=True))
    if plant.E is not None:
        rates = splu(sp.csc_array(plant.E)).solve(rates)
    middle, half = (U.max(1) + U.min(1)) / 2, np.ptp(U, axis=1) / 2
    held = training_runs(case, 11, 8)
    held = (*held, case.outputs(plant, *held, 1e-6))
    candidates = []
    for mean in (0 * X[:, :1], X.mean(1, keepdims=True)):
        basis = opinf.basis.PODBasis(num_vectors=r).fit(X - mean)
        unit = basis.compress(X - mean).std()
        Z, slopes = basis.compress(X - mean) / unit, basis.compress(rates) / unit
        out = np.linalg.lstsq(np.vstack([Z, np.ones(Z.shape[1])]).T, (Y - plant.D @ U).T)[0].T
        start = basis.compress(x0 - mean[:, 0]) / unit
        for weight in np.logspace(-6, 2, 9):
            model = opinf.models.ContinuousModel("cABN", solver=opinf.lstsq.L2Solver(weight))
            model.fit(Z, slopes, (U - middle[:, None]) / half[:, None])
            N = model.N_.entries.reshape(r, m, r).swapaxes(0, 1) / half[:, None, None]
            A, B = (
                model.A_.entries - np.tensordot(middle, N, 1),
                model.B_.entries.reshape(r, m) / half,
            )
            drift = model.c_.entries - B @ middle
            rom = cb.BilinearSS(A, N, B, out[:, :r], plant.D, drift=drift, offset=out[:, r])
            if case.abscissa(rom, 50) * case.horizon < 30:  # else it overflows, slowly
                candidates.append((error_of(case, rom, held, start), rom, start))
    return min(candidates, key=lambda candidate: candidate[0], default=(0, None, None))[1:]


def _test(case, **keywords):
    t, u = case.test_signals(**keywords)
    return t, u, case.outputs(case.plant, t, u)


def accuracy():
    header(
        "Plant", "States", "Inputs", "Order", "Fit", "Reported", "Best other method", "H2", "opinf",
        "Stable", "Peak in 100 T", "Seconds",
    )  # fmt: skip
    gains, wins = [], 0
    for name, make in cases.CASES.items():
        if (case := make()).plant is None:
            continue
        test, (seconds, rom) = _test(case), best_time(case.reduce)
        ours, plant = error_of(case, rom, test), case.plant
        with warnings.catch_warnings(action="ignore", category=cb.BilinearWarning):
            methods = "truncate", "matchdc", "irka", "pseudo"
            others = [error_of(case, case.reduce(method=method), test) for method in methods]
            h2 = error_of(case, case.reduce(inputs=None), test)
        inferred, start = operator_inference(case)
        theirs = np.inf if inferred is None else error_of(case, inferred, test, start)
        errors = ours, rom.reduction.simulated_error, min(others), h2, theirs
        peak = case.switching_peak(rom) / case.switching_peak(plant)
        sizes = plant.nstates, plant.ninputs, rom.nstates
        row(
            name,
            *sizes,
            *map(percent, errors),
            case.abscissa(rom, 20_000) < 0,
            figure(peak),
            figure(seconds),
        )
        gains.append(h2 / ours)
        wins += ours < theirs
    print(f"\nThe H2 error over the fit's: median {figure(np.median(gains))}.", end=" ")
    print(f"The fit beats opinf on {wins} of {len(gains)} plants.")


def stability():
    header("Plant", "Order", "Fit", "Reported", "Rightmost pole times T", "Peak in 100 T")
    for name, orders in (("variable damper", range(4, 17, 2)), ("boost", [None])):
        test = _test(case := cases.CASES[name]())
        plants_peak = case.switching_peak(case.plant)
        for order in orders:
            rom = case.reduce(order) if order else case.reduce(error_tol=0.01)
            errors = error_of(case, rom, test), rom.reduction.simulated_error
            peak = case.switching_peak(rom) / plants_peak
            pole = case.abscissa(rom) * case.horizon
            row(name, rom.nstates, *map(percent, errors), figure(pole), figure(peak))


def _meet_one_percent(name):
    return best_time(partial(cases.public_cases()[name].reduce, error_tol=0.01))


def large():
    header("Plant", "Order", "Fit", "Reported", "Seconds", "GB", "Baseline", "Ours over it")
    heat = cases.CASES["heat"]()._replace(plant=cb.models.heat(100), order=10)
    (seconds, rom), peak = isolated(best_time, heat.reduce)
    plain = best_time(partial(cb.bilinear_reduce, heat.plant, 10, "truncate"), 3)[0]
    results = [("`heat(100)`", heat, rom, seconds, peak, "truncation", plain)]
    for name, case in cases.public_cases().items():
        (seconds, rom), peak = isolated(_meet_one_percent, name)
        results.append((name, case, rom, seconds, peak, "the battery's LU", lu_seconds()))
    for name, case, rom, seconds, peak, baseline, plain in results:
        t, u = case.test_signals(runs=6, samples=301)
        error = error_of(
            case,
            rom,
            (t, u, case.outputs(case.plant, t, u, min(1e-4, rom.reduction.simulated_error / 30))),
        )
        figures = (
            percent(error),
            percent(rom.reduction.simulated_error),
            figure(seconds),
            figure(peak),
        )
        row(name, rom.nstates, *figures, baseline, figure(seconds / plain))


def main(*parts):
    for part in (accuracy, stability, large):
        if not parts or part.__name__ in parts:
            part()


if __name__ == "__main__":
    main(*sys.argv[1:])
