"""How far the models that explain a log equally well differ under other inputs in its range.

Held-out samples lie on the same few transients as those that train, and cannot show that. So the
covariance of the model's coefficients is carried to its outputs in another run, to first order.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._linalg.matrices import TINY, Array, r_factor
from ..fitting.data import Runs, correlation_length
from ..fitting.misfit import FLOOR
from ..fitting.records import Record, scored
from ..stepping.long_runs import LongRuns
from ..stepping.model import Model

#: A log is shuffled in so many pieces, which keeps the shape of its inputs.
_PIECES = 20
#: So many samples of an output stand for all. A short log is repeated until it has them.
_SAMPLES = 4000


def shuffled(records: list[Record]) -> Record:
    """A run in which pieces of each input follow in a new order. Its outputs are placeholders."""
    rng, v = np.random.default_rng(0), np.vstack([record.inputs for record in records])
    pieces = np.array_split(v, _PIECES) * math.ceil(_SAMPLES / len(v))
    columns = [
        np.hstack([pieces[j][:, k] for j in rng.permutation(len(pieces))])
        for k in range(v.shape[1])
    ]
    step = np.median(np.hstack([np.diff(record.times) for record in records]))
    times, outputs = step * np.arange(len(columns[0])), records[0].outputs.shape[1]
    return Record(times, np.transpose(columns), np.ones((len(times), outputs)))


def uncertainty(model: Model, runs: Runs, other: Runs, horizon: float) -> float:
    """The simulated error in the `other` run that is due to what the `runs` leave undetermined.

    The model has been fitted to the runs, and its states have unit covariance in them. Without
    data, each coefficient would have a variance of 1. A model that overflows gets no figure, but 0.
    """
    scales = runs.mix.diagonal() * np.sqrt(runs.weights.sum((0, 1)))
    misses, r = scales * replace(runs, warm_up=None).misses(model), model.order
    model = replace(model, C=scales[:, None] * model.C, H=scales[:, None] * model.H)
    # Each output has coefficients of its own, which are eliminated by a QR factor of its slopes.
    factors, shared = [], None
    for k, (slopes, own, _) in enumerate(_slopes(model, runs, horizon)):
        miss = misses[:, :, k].T[scored(runs)[:, :, k].T]
        information = len(miss) / correlation_length(miss) / (np.mean(miss**2) + FLOOR**2)
        rows = math.sqrt(information / len(slopes)) * np.hstack([own, slopes])
        R = r_factor(np.vstack([np.eye(own.shape[1], rows.shape[1]), rows]))
        factors.append(R[: own.shape[1]].copy())
        shared = np.eye(slopes.shape[1]) if shared is None else shared
        shared = r_factor(np.vstack([shared, R[own.shape[1] :, own.shape[1] :]]))
    assert shared is not None
    root, spreads = np.linalg.inv(shared), []
    elsewhere = _slopes(replace(model, starts=np.zeros((1, r))), other, horizon)
    for R, (slopes, own, variation) in zip(factors, elsewhere, strict=True):
        own = own @ np.linalg.inv(R[:, : len(R)])
        both = np.hstack([own, (slopes - own @ R[:, len(R) :]) @ root])
        spreads.append(np.linalg.norm(both) / math.sqrt(len(both)) / (variation + TINY))
    return float(np.nan_to_num(spreads, posinf=0).max())


def _slopes(model: Model, runs: Runs, horizon: float) -> Iterator[tuple[Array, Array, float]]:
    """For each output, its slopes in the states' coefficients and in its own; and its deviation.

    A coefficient adds a state, an input or their product to a state's steady value, or a state or
    an input to an output. All are thus of a size near 1, whatever the units and the time scales.
    """
    held, r, p, rng = runs.held, model.order, len(model.C), np.random.default_rng(0)
    assert isinstance(held, LongRuns)
    table = held.table(model)
    X = held.forward(model, table)[:, :, :r]
    counts = scored(runs).reshape(-1, p)
    # Each output has its samples, which are the same ones as far as they are measured together.
    order = rng.permutation(len(counts))
    kept = np.unique(np.concatenate([order[own[order]][:_SAMPLES] for own in counts.T]))
    middle, w, steps, changes = (X[1:] + X[:-1]).T / 2, held.w.T, held.step_maps(table), []
    for i, unit in enumerate(np.eye(r)):
        # What a step makes of a shift in the steady value of this state, even if it integrates.
        push = steps[..., i] - unit * (1 + held.lengths.T[:, :, None] / horizon)
        for term in itertools.chain(w, (factor * state for factor in w for state in middle)):
            changes.append(table.solve(push * term[:, :, None], False).reshape(-1, r)[kept])
    seen, of_states = (
        np.dstack([X[1:], runs.feed]).reshape(len(counts), -1)[kept],
        np.array(changes),
    )
    for rows, gains in zip(counts[kept].T, np.hstack([model.C, model.H]), strict=True):
        yield (of_states @ gains[:r]).T[rows], seen[rows], float((seen[rows] @ gains).std())
