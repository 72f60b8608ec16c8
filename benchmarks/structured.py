"""Structured plants: no number may be wrong without a warning.

``python benchmarks/structured.py 2000`` checks that many plants, and prints the counts.
"""

import collections
import contextlib
import math
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import kronecker
import numpy as np
from measure import header, row
from structured_plants import draw

import control_bilinear as cb
from control_bilinear._runtime.threads import cores
from control_bilinear.analysis import cancellation
from control_bilinear.solvers.sparse import solver
from control_bilinear.solvers.sparse.compression import Compression

#: Interval between the seeds of plants that are large enough to be compressed. It is prime to the
#: number of families.
LARGE = 6
OUTCOMES = ["right", "warned", "refused", "no reference", "wrong"]


@contextlib.contextmanager
def compression_alone():
    """The sparse solver as on a huge plant: no dense work, and room for the basis to grow."""
    with (
        mock.patch.object(solver, "_MAX_DENSE_FALLBACK_STATES", 0),
        mock.patch.object(cancellation, "_MAX_STATES", 0),
        mock.patch.object(Compression, "grow", lambda self: self._enrichment.grow()),
    ):
        yield


def attempt(function, *args, **kwargs):
    """The result, or else "warned" or "refused"."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", DeprecationWarning)  # those between our libraries
        warnings.filterwarnings("ignore", ".*numerical rank")
        try:
            with compression_alone() if kwargs["solver"] == "sparse" else contextlib.nullcontext():
                result = function(*args, **kwargs)
        except cb.BilinearError:
            return "refused"
        except ValueError as error:
            if "no response" not in str(error):
                raise
            return "refused"
    assert all(issubclass(each.category, cb.BilinearWarning) for each in caught), caught[0]
    return "warned" if caught else result


def judge(result, reference, tolerance):
    """The outcome, and the two numbers."""
    if isinstance(result, str):
        return result, None, reference
    if reference is None or isinstance(reference, str):
        return "no reference", result, None
    return (
        "right" if abs(result - reference) <= tolerance * reference else "wrong",
        result,
        reference,
    )


def references(matrices, interval, terms):
    """The norm and the largest Hankel value, unless they cancel in the reference too."""
    P, Q = kronecker.gramians(*matrices, interval, terms)
    C = matrices[3]
    squared = np.vdot(C @ P, C)
    if not squared > 1e-10 * np.vdot(abs(C) @ abs(P), abs(C)):
        return None, None
    return math.sqrt(squared), math.sqrt(abs(np.linalg.eigvals(P @ Q)).max())


def check(seed):
    """For each quantity of one plant: the outcome, the result and the reference."""
    large = seed % LARGE == 0
    _, plant, interval, terms = draw(seed, large)
    kind = "sparse" if large else "dense"
    options, matrices, found = {"terms": terms, "solver": kind}, kronecker.matrices(plant), {}

    def largest_hankel_value(*args, **kwargs):
        return cb.hankel_singular_values(*args, **kwargs)[0]

    # A large Kronecker matrix is sparse only on the whole range. Elsewhere the solvers must agree.
    is_known = not (large and interval)
    known = references(matrices, interval, terms) if is_known else (None, None)
    functions = {"norm": cb.h2_norm, "Hankel value": largest_hankel_value}
    for (name, function), reference in zip(functions.items(), known, strict=True):
        if not is_known:
            reference = attempt(function, plant, interval, terms=terms, solver="dense")
        result = attempt(function, plant, interval, **options)
        found[f"{name}, {kind}"] = judge(result, reference, 1e-4)
    options["keep_stable"] = False
    rom = attempt(cb.bilinear_reduce, plant, 1 + seed % 2, "truncate", interval, **options)
    if isinstance(rom, str):
        found[f"reported error, {kind}"] = judge(rom, None, 0)
        rom = cb.BilinearSS(-1, 0, 0, 1)  # the bound is then one on the plant's own output
    else:
        error = references(kronecker.matrices(plant, rom), interval, terms)[0] if is_known else None
        found[f"reported error, {kind}"] = judge(rom.reduction.error, error, 0.05)
    found[f"bound, {kind}"] = check_bound(seed, plant, rom, kind)
    return found


def check_bound(seed, plant, rom, kind):
    rng = np.random.default_rng(seed)
    stop = 10 ** rng.uniform(-1.5, 1.3)
    level = rng.choice([-1, 1]) * rng.uniform(0.2, 2) / math.sqrt(stop)
    bound = attempt(cb.output_error_bound, plant, rom, [0, stop], level, solver=kind)
    if isinstance(bound, str):
        return judge(bound, None, 0)
    outputs = kronecker.step_response(*kronecker.matrices(plant, rom), level, stop, 40)
    error = abs(outputs).max()
    return "right" if error <= bound else "wrong", bound, error


def main(count=300):
    counts = collections.defaultdict(collections.Counter)
    with ProcessPoolExecutor(cores()) as pool:
        results = list(pool.map(check, range(count), chunksize=10))
    for seed, result in enumerate(results):
        for quantity, (outcome, *numbers) in result.items():
            counts[quantity][outcome] += 1
            if outcome == "wrong":
                print(f"seed {seed}, {quantity}: got {numbers[0]:.6g} against {numbers[1]:.6g}")
    header(f"Of {count} plants", *OUTCOMES)
    for quantity, outcomes in sorted(counts.items()):
        row(quantity, *(outcomes[outcome] for outcome in OUTCOMES))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
