"""The peak of a linear model under bounded inputs, which is an integral and needs no search.

An input within ±1 can raise an output to ∫ |h| dt, for its impulse response h, by taking the sign
of h backwards in time. Here the inputs are held over short steps, which loses 0.3% at most.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._linalg.matrices import TINY, Array
from ..stepping.exponential import doubled, expm1
from ..stepping.model import Model, frozen
from ..stepping.region import Region
from .runs import Run, ramped

#: The angle of a resonance in a step, and the time constants for which it is followed.
_ANGLE, _MEMORY = 0.25, 10
#: The first steps, as a fraction of the shortest time constant; and the least, of the horizon.
_FIRST, _SHORTEST = 0.05, 2.0**-40
#: Steps double after this number of their own length, up to the second fraction of the horizon.
_STEPS_TO_DOUBLE, _LONGEST = 32, 2.0**-8
#: The most values of the impulse responses, which take 200 MB. Beyond them the steps are coarser.
_MOST_VALUES = 2.5e7


class Linearized(NamedTuple):
    """The worst run for each output, and the error (p,) at its end."""

    runs: list[Run]
    errors: Array
    #: Whether the model is linear in these inputs, and the steps resolve it.
    is_exact: bool


def linearized_worst(
    model: Model, region: Region, point: Array, active: Array, window: tuple[float, float]
) -> Linearized:
    """The peaks when the `active` coordinates swing from end to end, and the others stay put.

    A bilinear input acts on the steady state, and one of limited rate through a filter.
    """
    axes, rates = np.eye(len(point), dtype=bool)[active], region.rates[active]
    high, low = (region.inputs(np.where(axes, end, point)) for end in (1, -1))
    middle, swings = region.inputs(point[None])[0], (high - low) / 2
    w = np.append(middle + ((high + low) / 2 - middle).sum(0), 1)
    A, limited = frozen(model.F, w), np.flatnonzero((rates > 0) & np.isfinite(rates))
    couplings = np.tensordot(swings[:, : len(model.F) - 1], model.F[1:], 1)
    B, D = model.G[:, :-1] @ swings.T, model.H[:, :-1] @ swings.T
    if couplings.any():
        B -= (couplings @ np.linalg.lstsq(A, model.G @ w)[0]).T
    for k in limited:
        B[:, k] = np.linalg.solve(np.eye(len(A)) - A / rates[k], B[:, k])
    # The response from a start is that to a step in its first rate.
    sources = np.hstack([B, A @ model.starts.T + (model.G @ w)[:, None]])
    poles, angle = np.linalg.eigvals(A), _ANGLE
    most = _MOST_VALUES / (len(model.C) * sources.shape[1])
    while sum((counts := _counts(poles * window[1], angle)).values()) > most and angle < 1e12:
        angle *= 2
    lengths = window[1] * np.repeat(list(counts), list(counts.values()))
    gains = np.concatenate([*_responses(A * window[1], model.C, sources * window[1], counts)])
    first = np.column_stack([D, model.C @ model.starts.T + (model.H @ w)[:, None]])
    # The feedthrough acts in a last step that is too short for the states.
    lengths, runs, errors = np.append(lengths[0] / 1e3, lengths), [], []
    counted = min(int(np.searchsorted(lengths.cumsum(), window[0])), len(lengths) - 1)
    for output in range(len(model.C)):
        forced, free = np.hsplit(np.vstack([first[output], gains[:, output]]), [len(rates)])
        held, free = forced.cumsum(0), free.cumsum(0)
        reach = np.where(rates > 0, abs(forced).cumsum(0), abs(held)).sum(1) + abs(free).max(1)
        last = counted + int(np.nan_to_num(reach[counted:], nan=np.inf).argmax())
        start = int(abs(free[last]).argmax())
        signs = np.where(rates > 0, forced[last::-1], held[last]) * np.copysign(
            1, free[last, start]
        )
        s = np.tile(point, (last + 1, 1))
        s[:, active] = np.where(signs < 0, -1, 1)
        s[:, np.flatnonzero(active)[limited]] = 0
        steps = lengths[last::-1].copy()
        steps[0] -= lengths[0] * bool(last)
        runs.append(Run(*ramped(s, steps, limited[:0], window), start))
        errors.append(np.nan_to_num(reach[last], nan=np.inf, posinf=np.inf))
    is_linear = region.is_plain and not couplings.any() and not len(limited)
    return Linearized(runs, np.array(errors), is_linear and angle == _ANGLE)


def _counts(poles: Array, angle: float) -> dict[float, int]:
    """The number of steps of each length in a run of length 1. The lengths double."""
    first = np.clip(_FIRST / (abs(poles).max() + TINY), _SHORTEST, _LONGEST)
    h, time, counts = 2.0 ** math.floor(math.log2(first)), 0.0, {}
    memories = _MEMORY / np.maximum(-poles.real, _MEMORY)
    while time < 1:
        end = memories[2 * h * poles.imag > angle].max(initial=_STEPS_TO_DOUBLE * h)
        end = 1 if h == _LONGEST else min(2 * h * math.ceil(max(end, time + h) / (2 * h)), 1)
        counts[h], time, h = round((end - time) / h), end, 2 * h
    return counts


def _responses(A: Array, C: Array, sources: Array, counts: dict[float, int]) -> Iterator[Array]:
    """The integrals (steps, outputs, sources) of the impulse responses over each step."""
    r, eye = len(A), np.eye(len(A))
    step = expm1(min(counts) * np.hstack([A, eye]))
    for count in counts.values():
        # Step i + size j has the product of a row for i and a column for j, so few are formed.
        flow, size = eye + step[:, :r], 2 ** (count.bit_length() // 2)
        leap, rows, columns = np.linalg.matrix_power(flow, size), [C @ step[:, r:]], [sources]
        while len(rows) < size:
            rows.append(rows[-1] @ flow)
        while len(columns) <= count // size:
            columns.append(leap @ columns[-1])
        yield (np.vstack(rows) @ np.array(columns)).reshape(-1, len(C), sources.shape[1])[:count]
        sources, step = columns[-1], doubled(step)
        for _ in range(count % size):
            sources = flow @ sources
