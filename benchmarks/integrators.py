"""Each integrator against SciPy's Radau, on seeded simulations whose stiffness comes and goes.

`python benchmarks/integrators.py 2000 100` judges 2,000 results, from the seed 100 on. The
reference results are kept in the temporary folder, so that a second run is quick.
"""

import collections
import contextlib
import hashlib
import itertools
import pickle
import sys
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import scipy.sparse as sp
from measure import header, row
from scipy.integrate import solve_ivp

import control_bilinear as cb
from control_bilinear.simulation import experiment, integrator, steppers
from control_bilinear.simulation.even_grid import passes
from control_bilinear.simulation.even_grid.batch import NotWorthwhile
from control_bilinear.simulation.projected import integration

#: Ratio of error to tolerance above which a result without a warning counts as wrong.
SLACK = 10
#: The calls after which a reference is given up, as rounding holds SciPy's Radau to tiny steps.
_MOST_CALLS = 2_000_000


def _refuse(*arguments):
    raise NotWorthwhile


_STEPPED = [(integrator, "suits", lambda *arguments: False)]
_UNSTEPPED = [(integrator, "integrate_adaptively", _refuse)]
#: What makes a tiny plant take each integrator, and no other.
INTEGRATORS = {
    "as chosen": [],
    "table": [*_UNSTEPPED, (passes, "_sweeps", _refuse), (passes, "_FREE_WORK", 1e9)],
    "sweeps": [*_UNSTEPPED, (passes, "_table", _refuse), (passes, "step_work", lambda _: 1e9)],
    "direct": _STEPPED,
    "iterative": [
        *_STEPPED,
        (steppers, "_MAX_DIRECT_STATES", 0),
        (steppers, "_MAX_EXACT_STATES", 0),
    ],
    "exact and iterative": [*_STEPPED, (steppers, "_MAX_DIRECT_STATES", 0)],
    "projected": [
        (experiment, "integrate_all", _refuse),
        (integration, "_MIN_ORDER", 0),
        (integration, "_MAX_BRIEF_STEPS", 0),
        (integration, "_VECTORS_PER_ROOT", 6),
    ],
}


class Case(NamedTuple):
    """A simulation. The inputs (m, times) are joined by lines, or else by half cosines."""

    integrator: str
    A: np.ndarray
    N: np.ndarray
    B: np.ndarray
    C: np.ndarray
    E: np.ndarray
    drift: np.ndarray
    start: np.ndarray
    times: np.ndarray
    inputs: np.ndarray
    is_function: bool
    rtol: float

    def within(self, k, fraction):
        """The inputs at a fraction of the interval k."""
        weight = np.sin(np.pi / 2 * fraction) ** 2 if self.is_function else fraction
        return (1 - weight) * self.inputs[:, k] + weight * self.inputs[:, k + 1]

    def at(self, t):
        """The inputs at a time."""
        k = min(np.searchsorted(self.times, t, "right"), len(self.times) - 1) - 1
        return self.within(k, (t - self.times[k]) / (self.times[k + 1] - self.times[k]))


def _coupling(rng, n, decades):
    """A term that only takes energy out: from some states, from a difference, or from all."""
    kind, gain = rng.integers(4), 10 ** rng.uniform(0, decades)
    if kind == 0 and n > 1:
        # Beside a gain g, the slow rates are only known to g eps, so this kind stays below 1e6.
        link = np.subtract(*np.eye(n)[rng.choice(n, 2, replace=False)])
        return -(gain**0.6) * np.outer(link, link)
    if kind == 1:
        turn = np.diag(rng.uniform(-1, 1, n - 1), 1)
        return -gain * (np.diag(rng.uniform(0.5, 1, n)) + turn - turn.T)
    some = np.arange(n) == rng.integers(n) if kind == 2 else rng.random(n) < 0.5
    return -np.diag(some * gain ** rng.uniform(0.5, 1, n) if kind == 3 else some * gain)


def draw(seed):
    """A plant that is stable under all inputs in [0, 1], and such inputs, which often reach 0."""
    rng, name = np.random.default_rng(seed), list(INTEGRATORS)[seed % len(INTEGRATORS)]
    is_even = name in ("table", "sweeps")
    n, m = rng.integers(20, 36) if name == "projected" else rng.integers(1, 6), rng.integers(1, 3)
    if name == "projected":
        flow = rng.uniform(0, 0.5) * (np.eye(n, k=-1) - np.eye(n, k=1))
        A = 10 ** rng.uniform(0, 3) * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n) + flow)
    else:
        turn = rng.standard_normal((n, n)) * rng.choice([0.3, 2])
        A = turn - turn.T - np.diag(10 ** rng.uniform(-1, rng.choice([1, 5]), n))
    decades = rng.choice([2, 4, 10]) if is_even else 10
    N = np.array([_coupling(rng, n, decades) for _ in range(m)])
    # Some inputs pull the states towards a value of their own, as a film coefficient does.
    B = rng.standard_normal((n, m)) - (N @ rng.standard_normal(n)).T * (rng.random(m) < 0.3)
    E, drift = np.eye(n), rng.standard_normal(n) * (rng.random() < 0.7)
    if rng.random() < 0.5:
        E = np.diag(10 ** rng.uniform(-1, 1, n)) + 0.04 * (np.eye(n, k=1) + np.eye(n, k=-1))
    if rng.random() < 0.3:  # scaled equations make E nonsymmetric
        rows = 10 ** rng.uniform(-3, 3, (n, 1))
        A, N, B, E, drift = rows * A, rows * N, rows * B, rows * E, rows[:, 0] * drift
    count = rng.integers(2, 5)
    steps = np.ones(count) if is_even or rng.random() < 0.3 else 10 ** rng.uniform(-3, 0, count)
    times = np.append(0, np.cumsum(steps)) * 10 ** rng.uniform(-1.5, 0.5)
    levels = [np.zeros((m, count + 1)), 1, rng.random((m, count + 1))]
    levels.append(10 ** rng.uniform(-8, 0, (m, count + 1)))
    inputs = np.choose(rng.choice(4, (m, count + 1), p=[0.35, 0.35, 0.15, 0.15]), levels)
    C = np.vstack([rng.standard_normal(n), np.eye(n)[rng.integers(n)]])
    start = rng.standard_normal(n) * (rng.random() < 0.3)
    is_function, rtol = not is_even and rng.random() < 0.2, 10.0 ** -rng.integers(3, 8)
    return Case(name, A, N, B, C, E, drift, start, times, inputs, is_function, rtol)


def reference(case):
    """The states at the samples, by SciPy's Radau.

    That keeps a Jacobian over a step too, so it is restarted ever more often as an input falls.
    """
    A, B, drift = (np.linalg.solve(case.E, M) for M in (case.A, case.B, case.drift))
    N, states = np.linalg.solve(case.E, case.N).transpose(1, 2, 0), [case.start]
    calls = itertools.count()
    for k, h in enumerate(np.diff(case.times)):

        def jacobian(s, x, k=k, h=h):
            return h * (A + N @ case.within(k, s))

        def rate(s, x, k=k, h=h):
            if next(calls) > _MOST_CALLS:
                raise TimeoutError
            u = case.within(k, s)
            return h * (A @ x + N @ u @ x + B @ u + drift)

        layers = 1 + np.log(1 + h * abs(N).max()) // np.log(64)
        falls = (case.inputs[:, k + 1] < case.inputs[:, k] / 4).any()
        cuts, x = [*(1 - 8.0 ** -np.arange(layers if falls else 1)), 1], states[-1]
        # The size of each state, from implicit Euler steps, sets its absolute tolerance.
        sizes = [
            abs(x + np.linalg.solve(np.eye(len(x)) - jacobian(s, x), rate(s, x))) for s in (0, 1)
        ]
        size = np.maximum(np.min(sizes, 0), abs(np.array(states)).max(0))
        rtol = max(case.rtol / 100, 1e-9)
        atol = 0.1 * rtol * np.maximum(size, 1e-6 * np.max(sizes)) + 1e-100
        for span in itertools.pairwise(cuts):
            solution = solve_ivp(rate, span, x, "Radau", jac=jacobian, rtol=rtol, atol=atol)
            assert solution.success, solution.message
            x = solution.y[:, -1]
        states.append(x)
    return np.array(states).T


def cached_reference(case):
    """`reference`, from a file if it has been computed before."""
    key = hashlib.sha256(pickle.dumps([np.asarray(part).tolist() for part in case])).hexdigest()
    path = Path(tempfile.gettempdir(), "control_bilinear_references", f"{key}.npy")
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        np.save(path, reference(case))
    return np.load(path)


def simulate(case):
    """The outputs, or None if the integrator leaves the run to another; and whether it warned."""
    form = sp.csc_array if case.integrator == "projected" else np.array
    E = None if (np.eye(len(case.E)) == case.E).all() else form(case.E)
    plant = cb.BilinearSS(form(case.A), [*map(form, case.N)], case.B, case.C, E=E, drift=case.drift)
    with contextlib.ExitStack() as stack:
        for patch in INTEGRATORS[case.integrator]:
            stack.enter_context(mock.patch.object(*patch))
        caught = stack.enter_context(warnings.catch_warnings(record=True))
        warnings.simplefilter("always", cb.ConvergenceWarning)
        inputs = case.at if case.is_function else case.inputs
        try:
            y = cb.forced_response(plant, case.times, inputs, case.start, rtol=case.rtol).y
        except NotWorthwhile:
            y = None
    return y, any(issubclass(warning.category, cb.ConvergenceWarning) for warning in caught)


def excess(case, y, states):
    """The largest error over the tolerance, relative to each output's peak."""
    exact = case.C @ states
    # The reference itself is only accurate to a share of the states.
    peaks = np.maximum(abs(exact).max(1), 1e-6 * abs(states).max()) + 1e-100
    return (abs(y - exact).max(1) / peaks).max() / case.rtol


def judge(seed):
    """The integrator, the outcome, and the error over the tolerance."""
    case = draw(seed)
    y, warned = simulate(case)
    if y is None or warned:
        return case.integrator, "warned" if warned else "declined", 0
    try:
        ratio = excess(case, y, cached_reference(case))
    except TimeoutError:
        return case.integrator, "no reference", 0
    return case.integrator, "right" if ratio <= SLACK else "wrong", ratio


def main(count=2000, first=0):
    """Draw cases until `count` of them have given a result."""
    tallies = {name: collections.Counter() for name in INTEGRATORS}
    for seed in itertools.count(first):
        name, outcome, ratio = judge(seed)
        tallies[name][outcome] += 1
        tallies[name]["worst"] = max(tallies[name]["worst"], ratio)
        if outcome == "wrong":
            print(f"seed {seed}, {name}: {ratio:.3g} times the tolerance", flush=True)
        if not (count := count - (outcome not in ("declined", "no reference"))):
            break
    outcomes = "right", "warned", "wrong", "declined", "no reference"
    header("Integrator", *outcomes, "Largest error / tolerance")
    for name, tally in tallies.items():
        row(name, *(tally[outcome] for outcome in outcomes), f"{tally['worst']:.2g}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
