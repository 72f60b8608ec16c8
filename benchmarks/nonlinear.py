"""Models of nonlinear plants, beside the linearization, `carleman` and Operator Inference."""

import sys
import time
import warnings

import control as ct
import numpy as np
from cases import simulated_error
from fitting import percent, training_runs
from measure import figure, header, row
from nonlinear_plants import PLANTS
from scipy.integrate import odeint
from scipy.linalg import expm

import control_bilinear as cb


def integrate(rate, t, u, start, rtol=1e-9):
    """The states (n, runs, times) under inputs (m, runs, times) that are linear between samples."""
    runs = []
    for samples in u.transpose(1, 2, 0):

        def at(x, time, samples=samples):
            k = min(int(time / t[1]), len(t) - 2)
            return rate(x, samples[k] + (time / t[1] - k) * (samples[k + 1] - samples[k]))

        runs.append(odeint(at, start, t, rtol=rtol, atol=rtol / 100, hmax=t[1] / 2, mxstep=5000))
    return np.transpose(runs, (2, 0, 1))


def respond(case, t, u):
    """The plant's states and outputs."""
    X = integrate(lambda x, u: case.plant.dynamics(0, x, u), t, u, case.start)
    pairs = zip(X.reshape(len(X), -1).T, u.reshape(len(u), -1).T, strict=True)
    Y = np.transpose([case.plant.output(0, *pair) for pair in pairs])
    return X, Y.reshape(-1, *u.shape[1:])


def _middle(case):
    """The steady state and the input in the middle of the range."""
    u0 = case.scaled(np.zeros((case.plant.ninputs, 1, 1))).ravel()
    t, u = np.array([0, 1e3 * case.horizon]), np.tile(u0[:, None, None], 2)
    X = integrate(lambda x, u: case.plant.dynamics(0, x, u), t, u, case.start, 1e-12)
    return X[:, 0, 1], u0


def linearized(case, t, u):
    x0, u0 = _middle(case)
    linear = ct.linearize(case.plant, x0, u0)
    y = cb.forced_response(linear, t, u - u0[:, None, None], case.start - x0, squeeze=False).outputs
    return y + case.plant.output(0, x0, u0)[:, None, None]


def through_carleman(case, t, u):
    (x0, u0), window = _middle(case), cb.TimeWindow(0, case.horizon)
    form, x = cb.carleman(case.plant, x0, u0, physical=True), case.start - x0
    start = np.append(x, np.kron(x, x))
    rom = cb.bilinear_reduce(
        form,
        min(case.order, form.nstates),
        interval=window,
        inputs=case.inputs,
        initial_states=start,
    )
    return cb.forced_response(rom, t, u, rom.reduction.project(start), squeeze=False).outputs


def inferred(case, t, u):
    """Operator Inference with quadratic and bilinear terms, and exact derivatives.

    Held-out runs choose the regularization. The outputs are a quadratic form in the states.
    """
    import opinf

    times, inputs = training_runs(case, 10, 48)
    X, Y, U = (M.reshape(len(M), -1) for M in (*respond(case, times, inputs), inputs))
    rates = np.transpose([case.plant.dynamics(0, *pair) for pair in zip(X.T, U.T, strict=True)])
    mean, middle, half = X.mean(1), (U.max(1) + U.min(1)) / 2, np.ptp(U, axis=1) / 2
    basis = opinf.basis.PODBasis(num_vectors=min(case.order, len(X))).fit((X.T - mean).T)
    unit = basis.compress((X.T - mean).T).std()
    Z, start = (basis.compress((x.T - mean).T) / unit for x in (X, case.start))

    def features(Z):
        return np.vstack([np.ones(Z.shape[1]), Z, (Z[:, None] * Z).reshape(-1, Z.shape[1])])

    out = np.linalg.lstsq(features(Z).T, Y.T, rcond=1e-8)[0].T

    def outputs(model, t, u):
        c, A, H, B, N = (each.entries for each in model.operators)
        H, B = model.H_.expand_entries(H), B.reshape(len(A), -1)

        def rate(z, u):
            v = (u - middle) / half
            return c + A @ z + H @ np.outer(z, z).ravel() + B @ v + N @ np.outer(v, z).ravel()

        with warnings.catch_warnings(action="error"):
            try:
                Z = integrate(rate, t, u, start, 1e-7)
            except Warning:
                return np.full((len(Y), *u.shape[1:]), np.inf)
        return (out @ features(Z.reshape(len(Z), -1))).reshape(-1, *u.shape[1:])

    held, candidates = training_runs(case, 11, 8), []
    exact = respond(case, *held)[1]
    for weight in np.logspace(-6, 4, 11):
        model = opinf.models.ContinuousModel("cAHBN", solver=opinf.lstsq.L2Solver(weight))
        model.fit(Z, basis.compress(rates) / unit, ((U.T - middle) / half).T)
        candidates.append((simulated_error(exact, outputs(model, *held)), weight, model))
    return outputs(min(candidates)[2], t, u)


def separate_search(case, rom, seconds):
    """The largest errors that random changes to held inputs reach, on the plant itself."""
    rng, m, z0 = np.random.default_rng(5), rom.ninputs, rom.reduction.project(case.start)
    shares = np.geomspace(1e-3, 1, 12)

    def errors(lengths, v):
        x, z, worst = case.start, np.append(z0, 1), np.zeros(rom.noutputs)
        for h, u in zip(lengths, case.scaled(v.T[:, :, None])[:, :, 0].T, strict=True):
            t = np.append(0, h * np.union1d(shares, np.linspace(0.1, 1, 10)))
            X = odeint(lambda x, t, u=u: case.plant.dynamics(0, x, u), x, t, rtol=1e-8, atol=1e-10)
            M = np.column_stack([rom.A + np.tensordot(u, rom.N, 1), rom.B @ u + rom.drift])
            Z = expm(t[:, None, None] * np.pad(M, [(0, 1), (0, 0)])) @ z
            ours = Z[:, :-1] @ rom.C.T + rom.D @ u + rom.offset
            misses = abs([case.plant.output(0, x, u) for x in X] - ours)
            x, z, worst = X[-1], Z[-1], np.maximum(worst, misses.max(0))
        return worst

    def drawn(count):
        return np.clip(2 * rng.uniform(-1, 1, (count, m)), -1, 1)

    best, began = [(0, None, None)] * rom.noutputs, time.process_time()
    while (spent := (time.process_time() - began) / seconds) < 1:
        if spent < 0.3:
            lengths = 10 ** rng.uniform(-2, 0, rng.integers(2, 12))
            lengths, v = lengths * case.horizon / lengths.sum(), drawn(len(lengths))
        else:
            _, lengths, v = best[rng.integers(len(best))]
            k, lengths, v = rng.integers(len(v)), lengths.copy(), v.copy()
            if (move := rng.random()) < 0.3 and len(v) < 30:
                lengths = np.insert(lengths, k, case.horizon * 10 ** rng.uniform(-3, -0.5))
                v = np.insert(v, k, drawn(1), axis=0)
            elif move < 0.6:
                v[k] = drawn(1)
            else:
                lengths[k] *= np.exp(rng.normal(0, 0.5))
            lengths *= min(case.horizon / lengths.sum(), 1)
        found = zip(best, errors(lengths, v), strict=True)
        best = [old if old[0] >= error else (error, lengths, v) for old, error in found]
    return np.array([error for error, _, _ in best])


def main(*names, seed=23):
    header(
        "Plant", "States", "Ours", "Reported", "Seconds", "Linearized", "`carleman`", "opinf",
        "Separate search / peak",
    )  # fmt: skip
    for name in names or PLANTS:
        case, began = PLANTS[name](), time.perf_counter()
        rom, seconds = case.reduce(), time.perf_counter() - began
        t, u = case.test_signals(seed)
        exact, others = respond(case, t, u)[1], []
        for method in (linearized, through_carleman, inferred):
            with warnings.catch_warnings(action="ignore"):
                try:
                    others.append(percent(simulated_error(exact, method(case, t, u))))
                except (ValueError, cb.BilinearError):
                    others.append("refused")
        errors = simulated_error(exact, case.outputs(rom, t, u)), rom.reduction.simulated_error
        ratio = (separate_search(case, rom, 30) / rom.reduction.peak_errors).max()
        row(
            name, case.plant.nstates, *map(percent, errors), figure(seconds), *others, figure(ratio)
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
