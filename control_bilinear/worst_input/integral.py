"""The peak output of a linear model under bounded inputs, computed as an integral.

With |u| <= 1, the largest output at time T is ∫ |h| dt over [0, T], where h is the impulse
response. The bang-bang input u(t) = sign h(T - t) attains it. Here the inputs are held over short
steps, which underestimates the peak by at most 0.3%.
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

#: Largest phase ω h, in radians, by which a resonance advances in one step.
_PHASE_PER_STEP = 0.25
#: Time for which a resonance is resolved, in time constants of its decay.
_MEMORY_TIME_CONSTANTS = 10
#: Length of the first steps of the impulse response, as a fraction of the fastest time constant.
_FIRST_STEP = 0.05
#: Minimum step length, as a fraction of the horizon.
_MIN_STEP = 2.0**-40
#: Maximum step length, as a fraction of the horizon.
_MAX_STEP = 2.0**-8
#: The step length h may double once the time t has reached ``_STEPS_TO_DOUBLE * h``.
_STEPS_TO_DOUBLE = 32
#: Maximum number of stored impulse-response values (200 MB). If resolving the resonances would need
#: more, the steps are made coarser.
_MAX_STORED_VALUES = 2.5e7


class Linearized(NamedTuple):
    """The result of `linearized_worst`: each output's worst run, and its final error (p,)."""

    runs: list[Run]
    errors: Array
    #: Whether the errors are exact: the model is linear in the varied inputs, none of those is
    #: rate-limited, and the steps resolve every resonance.
    is_exact: bool


def linearized_worst(
    model: Model, region: Region, point: Array, active: Array, window: tuple[float, float]
) -> Linearized:
    """The peak outputs of `model`, linearized at the constant coordinates `point`.

    The coordinates in the mask `active` vary over [-1, 1], and the others stay at `point`. The peak
    is taken over all initial states and all final times in `window`. Two cases are approximate: a
    bilinear term u_k N_k x is replaced by u_k N_k x_ss, with the steady state x_ss, and a rate
    limit is replaced by a first-order filter on the input.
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
    # The motion from an initial state, x(t) - x(0), is the step response of the input vector x'(0).
    # So each initial state adds one more column to B.
    sources = np.hstack([B, A @ model.starts.T + (model.G @ w)[:, None]])
    poles, phase = np.linalg.eigvals(A), _PHASE_PER_STEP
    most = _MAX_STORED_VALUES / (len(model.C) * sources.shape[1])
    while sum((counts := _step_counts(poles * window[1], phase)).values()) > most and phase < 1e12:
        phase *= 2
    lengths = window[1] * np.repeat(list(counts), list(counts.values()))
    gains = np.concatenate([*_responses(A * window[1], model.C, sources * window[1], counts)])
    first = np.column_stack([D, model.C @ model.starts.T + (model.H @ w)[:, None]])
    # The feedthrough D gets an extra step at the end of the run, too short to move the states. The
    # arrays are indexed by lag, so that step comes first.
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
    return Linearized(runs, np.array(errors), is_linear and phase == _PHASE_PER_STEP)


def _step_counts(poles: Array, phase: float) -> dict[float, int]:
    """The time grid of a run of duration 1, as a dict from step length to number of steps.

    Each length is twice the one before. A length is kept while doubling it would advance a
    resonance that has not yet decayed by more than `phase` radians per step.
    """
    first = np.clip(_FIRST_STEP / (abs(poles).max() + TINY), _MIN_STEP, _MAX_STEP)
    h, time, counts = 2.0 ** math.floor(math.log2(first)), 0.0, {}
    memories = _MEMORY_TIME_CONSTANTS / np.maximum(-poles.real, _MEMORY_TIME_CONSTANTS)
    while time < 1:
        end = memories[2 * h * poles.imag > phase].max(initial=_STEPS_TO_DOUBLE * h)
        end = 1 if h == _MAX_STEP else min(2 * h * math.ceil(max(end, time + h) / (2 * h)), 1)
        counts[h], time, h = round((end - time) / h), end, 2 * h
    return counts


def _responses(A: Array, C: Array, sources: Array, counts: dict[float, int]) -> Iterator[Array]:
    """Yield the integrals of C exp(A t) `sources` over each step of the grid `counts`.

    There is one array (steps, outputs, sources) for each step length.
    """
    r, eye = len(A), np.eye(len(A))
    step = expm1(min(counts) * np.hstack([A, eye]))
    for count in counts.values():
        # The integral over step i + size * j is rows[i] @ columns[j]. With size near sqrt(count),
        # only about 2 sqrt(count) products with an (r, r) matrix are needed.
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
