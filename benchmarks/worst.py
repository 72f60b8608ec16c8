"""The reported peak and steady errors, against a separate search that shares no code with them."""

import itertools
import sys
import time

import cases
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from measure import figure, header, row

import control_bilinear as cb
from control_bilinear._runtime.progress import SILENT
from control_bilinear.reduction.for_inputs.basis import make_reference
from control_bilinear.reduction.for_inputs.peaks import PeakSearch
from control_bilinear.reduction.for_inputs.scenario import read_scenario

#: Smallest ratio of the separate search's processor time to that of the package's search.
EFFORT = 20


def _dense(M):
    return M.toarray() if sp.issparse(M) else np.asarray(M)


class Frozen:
    """A system at constant inputs: x' = A(u) x + B (u, 1), y = C x + D (u, 1)."""

    def __init__(self, sys):
        inverse = np.eye(sys.nstates) if sys.E is None else np.linalg.inv(_dense(sys.E))
        self.terms = np.array([inverse @ _dense(M) for M in (*sys.N, sys.A)])
        self.B = inverse @ np.column_stack([sys.B, sys.drift])
        self.C, self.D = _dense(sys.C), np.column_stack([sys.D, sys.offset])

    def A(self, u):
        return np.tensordot(np.append(u, 1), self.terms, 1)


class _Problem:
    """A plant and its model with their starts (n, k), and the inputs by their kinds."""

    def __init__(self, plant, rom, inputs, starts):
        self.pair, m = (Frozen(plant._bilinear), Frozen(rom._bilinear)), plant.ninputs
        self.values = plant._values  # of the formulas, if there are any
        starts = np.zeros(plant.nstates) if starts is None else starts
        starts = np.reshape(starts, (plant.nstates, -1))
        self.starts = starts, rom.reduction.project(starts)
        self.low, self.high = np.full(m, inputs.low), np.full(m, inputs.high)
        self.rates = np.full(m, np.inf if inputs.bandwidth is None else inputs.bandwidth)
        self.bilinear = self.high > self.low
        if isinstance(plant, cb.BilinearSS):
            self.bilinear &= np.any([each.terms[:-1].any((1, 2)) for each in self.pair], 0)

    def lattice(self, base, which, levels):
        """Copies of the input `base`, with those of `which` on a lattice."""
        axes = np.linspace(self.low[which], self.high[which], levels).T
        points = np.tile(base, (levels ** len(axes), 1))
        points[:, which] = list(itertools.product(*axes))
        return points


def separate_search(plant, rom, inputs, window, starts=None, seconds=0):
    """The largest error of each output that many sweeps find on the plant itself.

    The inputs are held over steps, which are exact. Rounds with new grids and guesses follow each
    other until `seconds` of processor time have passed. It serves steps and parameters, but no
    other bandwidth.
    """
    problem, rng, began = _Problem(plant, rom, inputs, starts), np.random.default_rng(8), _clock()
    fixed = problem.rates == 0
    if np.isfinite(problem.rates[~fixed]).any():
        raise ValueError("the separate search takes no bandwidth but 0")
    middle, best = (problem.low + problem.high) / 2, np.zeros(plant.noutputs)
    family = problem.lattice(middle, fixed, 5 if fixed.sum() < 3 else 2)
    while True:
        for base in family:
            found = _round(problem, base, window, rng, 48 if len(family) == 1 else 8)
            best = np.maximum(best, found)
        if _clock() - began >= seconds:
            return best
        family = np.where(fixed, rng.uniform(problem.low, problem.high), middle)[None]


def _clock():
    return time.process_time()


def _grid(problem, base, stop, rng):
    """The shortest step, and for each step how often that is doubled. They shrink at the end."""
    poles = np.concatenate(
        [np.linalg.eigvals(each.A(problem.values(base))) for each in problem.pair]
    )
    ringing = poles.imag[(poles.imag > -2 * poles.real) & (poles.real * stop > -300)]
    even = int(np.clip(3 * stop * ringing.max(initial=0), 200, 3500) * rng.uniform(1, 1.3))
    octaves = int(np.clip(np.log2(30 * abs(poles).max() * stop / even), 3, 22))
    repeats = [even] + [even // 16] * octaves
    doublings = np.repeat(np.arange(octaves, -1, -1), repeats)
    return stop / (2.0**doublings).sum(), doublings


def _tables(problem, levels, signed, shortest, count):
    """For each length of a step, the maps of (state, signed inputs in [-1, 1], 1) at each level."""
    half, maps = (problem.high - problem.low)[signed] / 2, []
    B = np.vstack([each.B for each in problem.pair])
    for u in problem.values(levels):
        A = la.block_diag(*(each.A(u) for each in problem.pair))
        top = np.column_stack([A, B[:, np.flatnonzero(signed)] * half, B @ np.append(u, 1)])
        maps.append(la.expm(shortest * np.pad(top, [(0, len(half) + 1), (0, 0)])))
    tables = [np.array(maps)]
    while len(tables) < count:
        tables.append(tables[-1] @ tables[-1])
    return [np.ascontiguousarray(table[:, : len(B)]) for table in tables]


def _round(problem, base, window, rng, runs, sweeps=12):
    """Runs with random inputs and lengths, each of which raises one signed error at its end."""
    (plant, rom), moves = problem.pair, problem.rates > 0
    switched, signed = moves & problem.bilinear, moves & ~problem.bilinear
    levels = problem.lattice(base, switched, {1: 7, 2: 4, 3: 3}.get(switched.sum(), 2))
    shortest, doublings = _grid(problem, base, window.stop, rng)
    tables = _tables(problem, levels, signed, shortest, doublings[0] + 1)
    C, D, starts = np.hstack([plant.C, -rom.C]), plant.D - rom.D, np.vstack(problem.starts)
    v, top = problem.values(np.array([base, np.where(moves, problem.high, base)]))
    jump = abs(D[:, :-1]) @ abs(top - v)
    times, n = np.append(0, np.cumsum(shortest * 2.0**doublings)), C.shape[1]
    runs = max(runs, 4 * len(C))
    each, output = np.arange(runs), np.arange(runs) // 2 % len(C)
    shares = np.where(each < runs // 2, 1, 10 ** rng.uniform(-2.5, 0, runs))
    first = np.searchsorted(times, (window.stop - window.start) * (1 - shares), "right") - 1
    changes = rng.random((len(doublings), runs)) < 10 ** rng.uniform(-3, -0.5, runs)
    taken = rng.integers(len(levels), size=changes.shape)[np.cumsum(changes, 0) - changes, each]
    x0, best = starts.T[rng.integers(starts.shape[1], size=runs)], np.zeros(len(C))
    adjoints = np.empty((len(doublings), runs, n))
    for _ in range(sweeps):
        a = C[output] * (-1.0) ** each[:, None]
        for j in reversed(range(len(doublings))):
            adjoints[j] = a
            for level in set(taken[j].tolist()):
                a[taken[j] == level] = a[taken[j] == level] @ tables[doublings[j]][level, :, :n]
        x, errors = x0, np.zeros((len(times), runs, len(C)))
        errors[0] = x @ C.T
        for j, doubled in enumerate(doublings):
            rows = adjoints[j] @ tables[doubled]
            gains = np.vecdot(rows[..., :n], x) + abs(rows[..., n:-1]).sum(2) + rows[..., -1]
            taken[j] = gains.argmax(0)
            z = np.column_stack([x, np.sign(rows[taken[j], each, n:-1]), np.ones(runs)])
            x = np.empty_like(x)
            for level in set(taken[j].tolist()):
                x[taken[j] == level] = z[taken[j] == level] @ tables[doubled][level].T
            x[j < first] = x0[j < first]
            errors[j + 1] = x @ C.T
        counts = times[:, None] - times[first] >= window.start
        best = np.maximum(best, abs(errors[counts] + D @ np.append(v, 1)).max(0) + jump)
    return best


def steady_grid(plant, rom, inputs, starts=None):
    """The largest steady error of each output, over some thousand constant inputs."""
    problem = _Problem(plant, rom, inputs, starts)
    middle, q = (problem.low + problem.high) / 2, problem.bilinear.sum()
    points = problem.lattice(middle, problem.bilinear, {1: 501, 2: 41, 3: 13, 4: 7}.get(q, 4))
    best, half = np.zeros(plant.noutputs), (problem.high - middle) * ~problem.bilinear
    for u in np.random.default_rng(0).permutation(points):  # so that few set a record
        parts = []
        for each, x0 in zip(problem.pair, problem.starts, strict=True):
            A, w = each.A(u), np.column_stack([np.append(u, 1), np.eye(len(u) + 1, len(u)) * half])
            loads = np.hstack([np.tile(-each.B @ w[:, :1], x0.shape[1]), -each.B @ w[:, 1:]])
            lu = la.lu_factor(A)
            if la.lapack.dgecon(lu[0], la.norm(A, 1))[0] > 1e-13:
                X = la.lu_solve(lu, loads)
            else:  # what is conserved keeps its value
                kept = la.null_space(A.T, 1e-12).T
                values = np.pad(kept @ x0, [(0, 0), (0, len(u))])
                X = la.lstsq(np.vstack([A, kept]), np.vstack([loads, values]))[0]
            direct = np.hstack([np.tile(each.D @ w[:, :1], x0.shape[1]), each.D @ w[:, 1:]])
            parts.append(each.C @ X + direct)
        misses = abs(parts[0] - parts[1])
        errors = misses[:, : -len(u)].max(1) + misses[:, -len(u) :].sum(1)
        if (errors > best).any():
            poles = np.linalg.eigvals(problem.pair[0].A(u))
            if poles.real.max() < 1e-12 * abs(poles).max():
                best = np.maximum(best, errors)
    return best


def replayed(case, rom, output):
    """One output's peak under its worst input, and whether that stays in the range."""
    worst = cb.worst_case(case.plant, rom, output)
    t, u, x0 = worst.plant_response.t, worst.plant_response.u, worst.initial_state
    exact, ours = (
        cb.forced_response(system, t, u, start, rtol=1e-9, squeeze=False).outputs[output]
        for system, start in ((case.plant, x0), (rom, rom.reduction.project(x0)))
    )
    is_inside = np.all(case.inputs.low <= u.T) and np.all(case.inputs.high >= u.T)
    return abs(exact - ours).max(), is_inside


def timed(function, *args):
    """The processor time of a call, and its result."""
    began, result = _clock(), function(*args)
    return _clock() - began, result


def _figures(case, rom):
    """The processor times of the search alone and of all figures, and those figures."""
    report = rom.reduction
    scenario = read_scenario(case.plant, case.inputs, None, report.interval, report.initial_states)
    with np.errstate(all="ignore"):
        whole = make_reference(case.plant, scenario, lambda _: 0, None, "dense", SILENT)
    search = PeakSearch(case.plant, whole)
    searching = timed(search.estimate, rom)[0]
    measuring, figures = timed(lambda: (search.measure(rom).errors, search.steady_errors(rom)))
    return searching, searching + measuring, figures


def main(*names, fit=lambda name, case: timed(case.reduce)):
    header(
        "Plant", "Peak error", "Separate search over it", "Its effort", "Grid over steady",
        "Replay off by", "In range", "Seconds", "Added to the call",
    )  # fmt: skip
    added = []
    for name in names or cases.CASES:
        if (case := cases.CASES[name]()).plant is None:
            continue
        seconds, rom = fit(name, case)
        report, (searching, ours, (peaks, steady)) = rom.reduction, _figures(case, rom)
        if report.peak_errors is not None:
            peaks, steady, seconds = report.peak_errors, report.steady_errors, seconds - ours
        task = case.plant, rom, case.inputs
        theirs, found = timed(
            separate_search, *task, report.interval, case.start, EFFORT * searching
        )
        again, inside = zip(*(replayed(case, rom, k) for k in range(len(peaks))), strict=True)
        added.append(ours / seconds)
        row(
            name,
            f"{peaks.max():.3g}",
            f"{(found / peaks).max():.2f}",
            figure(theirs / searching),
            f"{(steady_grid(*task, case.start) / steady).max():.3f}",
            f"{abs(again / peaks - 1).max():.2%}",
            all(inside),
            figure(ours),
            f"{added[-1]:.0%}",
        )
    print(f"\nThe peak and steady errors add {np.median(added):.0%} to a call, in the median.")


if __name__ == "__main__":
    main(*sys.argv[1:])
