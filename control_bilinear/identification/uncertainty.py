"""Estimate the output error, under new inputs, that is due to uncertain fitted coefficients.

Held-out samples lie on the same few transients as the training samples, so they cannot reveal this
error. Instead, the posterior covariance of the coefficients is propagated, to first order, to the
outputs in a run with shuffled inputs.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._linalg.matrices import TINY, Array, r_factor
from ..fitting.data import Runs, correlation_length
from ..fitting.misfit import ERROR_FLOOR
from ..fitting.records import Record, scored
from ..stepping.long_runs import LongRuns
from ..stepping.model import Model
from .regression import Signals

#: Number of segments into which the inputs are cut for shuffling. Whole segments keep the inputs'
#: waveform.
_SHUFFLED_SEGMENTS = 20
#: Number of samples of each output at which sensitivities are kept. A longer log is subsampled, and
#: the shuffled run repeats a shorter log until it has this length.
_SENSITIVITY_SAMPLES = 4000


def shuffled(signals: Signals) -> Record:
    """A run made of segments of each logged input in random order. Its outputs are placeholders."""
    rng, v = np.random.default_rng(0), signals.v
    pieces = np.array_split(v, _SHUFFLED_SEGMENTS) * math.ceil(_SENSITIVITY_SAMPLES / len(v))
    columns = [
        np.hstack([pieces[j][:, k] for j in rng.permutation(len(pieces))])
        for k in range(v.shape[1])
    ]
    times = signals.step * np.arange(len(columns[0]))
    return Record(times, np.transpose(columns), np.ones((len(times), len(signals.centre))))


def uncertainty(model: Model, runs: Runs, other: Runs, horizon: float) -> float:
    """The relative output error in the run `other` that the coefficients' uncertainty causes.

    The model must have been fitted to `runs`, with states of unit covariance there. The prior
    variance of each coefficient is 1. The result is 0 if the model overflows.
    """
    scales = runs.mix.diagonal() * np.sqrt(runs.weights.sum((0, 1)))
    misses, r = scales * replace(runs, warm_up=None).misses(model), model.order
    model = replace(model, C=scales[:, None] * model.C, H=scales[:, None] * model.H)
    # The coefficients in C and H each affect only one output. A QR factorization of that output's
    # Jacobian eliminates them, and leaves its information on the shared coefficients in F and G.
    factors, shared = [], np.eye(model.G.size * (1 + r))
    for k, (slopes, own, _) in enumerate(_slopes(model, runs, horizon)):
        miss = misses[:, :, k].T[scored(runs)[:, :, k].T]
        information = len(miss) / correlation_length(miss) / (np.mean(miss**2) + ERROR_FLOOR**2)
        rows = math.sqrt(information / len(slopes)) * np.hstack([own, slopes])
        R = r_factor(np.vstack([np.eye(own.shape[1], rows.shape[1]), rows]))
        factors.append(R[: own.shape[1]].copy())
        shared = r_factor(np.vstack([shared, R[own.shape[1] :, own.shape[1] :]]))
    root, spreads = np.linalg.inv(shared), []
    elsewhere = _slopes(replace(model, starts=np.zeros((1, r))), other, horizon)
    for R, (slopes, own, variation) in zip(factors, elsewhere, strict=True):
        own = own @ np.linalg.inv(R[:, : len(R)])
        both = np.hstack([own, (slopes - own @ R[:, len(R) :]) @ root])
        spreads.append(np.linalg.norm(both) / math.sqrt(len(both)) / (variation + TINY))
    return float(np.nan_to_num(spreads, posinf=0).max())


def _slopes(model: Model, runs: Runs, horizon: float) -> Iterator[tuple[Array, Array, float]]:
    """For each output, yield two Jacobians (samples, coefficients) and its standard deviation.

    The first Jacobian is for the coefficients of the state equation, and the second for those of
    the output's own equation. A coefficient of the state equation adds a state, an input or their
    product to one state's steady value. A coefficient of the output equation adds a state or an
    input to the output. So all coefficients are of order 1, whatever the units and the time scales.
    """
    held, r, p, rng = runs.held, model.order, len(model.C), np.random.default_rng(0)
    assert isinstance(held, LongRuns)
    table = held.table(model)
    X = held.forward(model, table)[:, :, :r]
    counts = scored(runs).reshape(-1, p)
    # Subsample every output in the same random order, so that outputs which are measured at the
    # same times keep the same samples.
    order = rng.permutation(len(counts))
    kept = np.unique(np.concatenate([order[own[order]][:_SENSITIVITY_SAMPLES] for own in counts.T]))
    middle, w, steps, changes = (X[1:] + X[:-1]).T / 2, held.w.T, held.step_maps(table), []
    for i, unit in enumerate(np.eye(r)):
        # The change of the state over one step, per unit shift of the steady value of state i. The
        # term in 1 / horizon keeps that change nonzero for an integrator.
        push = steps[..., i] - unit * (1 + held.lengths.T[:, :, None] / horizon)
        for term in itertools.chain(w, (factor * state for factor in w for state in middle)):
            changes.append(table.solve(push * term[:, :, None], False).reshape(-1, r)[kept])
    seen = np.dstack([X[1:], runs.feed]).reshape(len(counts), -1)[kept]
    of_states = np.array(changes)
    for rows, gains in zip(counts[kept].T, np.hstack([model.C, model.H]), strict=True):
        yield (of_states @ gains[:r]).T[rows], seen[rows], float((seen[rows] @ gains).std())
