"""How far the models that explain a log equally well differ under other inputs in its range.

Held-out samples lie on the same few transients as those that train, and cannot show that. So the
covariance of the model's coefficients is carried to its outputs in another run, to first order.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from .._linalg.matrices import TINY, Array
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
    misses, rows = scales * replace(runs, warm_up=None).misses(model), []
    model = replace(model, C=scales[:, None] * model.C, H=scales[:, None] * model.H)
    for k, slopes in enumerate(_slopes(model, runs, horizon)[0]):
        miss = misses[:, :, k].T[scored(runs)[:, :, k].T]
        information = len(miss) / correlation_length(miss) / (np.mean(miss**2) + FLOOR**2)
        rows.append(math.sqrt(information / len(slopes)) * slopes)
    root = np.linalg.inv(np.linalg.qr(np.vstack([*rows, np.eye(rows[0].shape[1])]), mode="r"))
    elsewhere, variations = _slopes(replace(model, starts=0 * model.starts), other, horizon)
    spreads = [np.linalg.norm(slopes @ root) / math.sqrt(len(slopes)) for slopes in elsewhere]
    return float(np.nan_to_num(spreads / (variations + TINY), posinf=0).max())


def _slopes(model: Model, runs: Runs, horizon: float) -> tuple[list[Array], Array]:
    """For each output, its derivatives (samples, coefficients); and its standard deviation.

    A coefficient adds a state, an input or their product to a state's steady value, or a state or
    an input to an output. All are thus of a size near 1, whatever the units and the time scales.
    """
    held, r, p, rng = runs.held, model.order, len(model.C), np.random.default_rng(0)
    assert isinstance(held, LongRuns)
    table = held.table(model)
    X = held.forward(model, table)[:, :, :r]
    kept = [rng.permutation(np.flatnonzero(scored(runs)[:, :, k]))[:_SAMPLES] for k in range(p)]
    middle, w = (X[1:] + X[:-1]).T / 2, held.w.T
    columns: list[list[Array]] = [[] for _ in kept]
    for i, unit in enumerate(np.eye(r)):
        # What a step makes of a shift in the steady value of this state, even if it integrates.
        push = table.steps[..., i] - unit * (1 + held.lengths.T[:, :, None] / horizon)
        for term in itertools.chain(w, (factor * state for factor in w for state in middle)):
            change = table.solve(push * term[:, :, None], False).reshape(-1, r)
            for column, rows, gains in zip(columns, kept, model.C, strict=True):
                column.append(change[rows] @ gains)
    seen = np.dstack([X[1:], runs.feed]).reshape(held.index.size, -1)
    slopes = [
        np.column_stack([*column, np.kron(unit, seen[rows])])
        for column, rows, unit in zip(columns, kept, np.eye(p), strict=True)
    ]
    y = seen @ np.hstack([model.C, model.H]).T
    return slopes, np.array([y[rows, k].std() for k, rows in enumerate(kept)])
