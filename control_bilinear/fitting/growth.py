"""Initial guesses from the data alone, made by adding random states to a model two at a time.

The old states drive the new ones but not the reverse, so the state matrices are block triangular
and the model stays as stable as it was. C is refitted by least squares, so the error cannot rise.
"""

import math
from dataclasses import replace

import numpy as np

from ..errors import ConvergenceError, unless_it_breaks_down
from ..stepping.model import Model
from .data import DataSet
from .misfit import Misfit
from .objective import normalized

#: Number of random candidates for each new pair of states. Evaluating a candidate costs about half
#: an iteration of the descent.
_CANDIDATES = 12
#: Number of candidates returned. The candidate with the lowest initial error is often not the best
#: after a few iterations.
_CANDIDATES_KEPT = 3
#: Sweeps of alternating least squares for the unknown initial states and for C. They are needed
#: because the descent changes initial states only slowly.
_START_SWEEPS = 2


def grown(data: DataSet, model: Model | None, order: int) -> Model:
    """The model extended to this order, by the best of its random `extensions`."""
    return extensions(data, model, order)[0]


def extensions(data: DataSet, model: Model | None, order: int) -> list[Model]:
    """The best few random extensions of a model to this order, best first.

    If `model` is None, the extensions are built up from a model without states.
    """
    runs, rng = data.training, np.random.default_rng(order)
    if model is None:
        p, m, q = runs.targets.shape[2], runs.held.w.shape[2], runs.held.bilinear
        shapes = (1 + q, 0, 0), (0, m), (p, 0), (p, m), (runs.held.starts.max() + 1, 0)
        model = Model(*map(np.zeros, shapes))
    models = [model]
    while (model := models[0]).order < order:
        model = normalized(data, model) if model.order else model
        tried, added = [], min(order - model.order, 2)
        for _ in range(_CANDIDATES):
            with unless_it_breaks_down():
                misfit = Misfit(data, _extended(data, model, added, rng))
                tried.append((misfit.squared, misfit.model))
        if not tried:
            raise ConvergenceError(f"every model of order {model.order + added} overflows")
        models = [model for _, model in sorted(tried, key=lambda pair: pair[0])[:_CANDIDATES_KEPT]]
    return [with_starts(data, model) for model in models] if data.free_starts else models


def with_starts(data: DataSet, model: Model) -> Model:
    """The model with its initial states, C and H refitted to the training runs."""
    runs, by_start = data.training, data.training.held.by_start
    for _ in range(_START_SWEEPS):
        each = runs.estimate_starts(model, runs.weights)
        model = Misfit(data, replace(model, starts=by_start(each) / by_start(1 + 0 * each))).model
    return model


def _extended(data: DataSet, model: Model, added: int, rng: np.random.Generator) -> Model:
    """The model with one or two random states added.

    Their rates are log-uniform between 1 / horizon and the reciprocal length of a short time step.
    """
    lengths, r = data.training.held.lengths, model.order
    slowest, fastest = 1 / data.horizon, 1 / np.quantile(lengths[lengths > 0], 0.1)
    rates = slowest * (fastest / slowest) ** rng.random(added)
    block = -np.diag(rates)
    if added == 2 and rng.random() < 0.5:  # a complex pair, with a damping ratio from 0.03 to 1
        decay = max(rates[0] * 0.03 ** rng.random(), slowest)
        block, rates = np.array([[-decay, rates[0]], [-rates[0], -decay]]), rates[[0, 0]]
    F = np.pad(model.F, ((0, 0), (0, added), (0, added)))
    F[:, r:, :r] = rates[:, None] * rng.standard_normal((len(F), added, r)) / math.sqrt(r or 1)
    F[0, r:, r:] = block
    # The new states are driven by the inputs v, or by the constant 1 if there are no inputs.
    inputs = np.eye(model.G.shape[1])[: max(model.G.shape[1] - 1, 1)]
    span = inputs if data.input_span is None else data.input_span
    span = span[span.any(1)] / np.linalg.norm(span[span.any(1)], axis=1, keepdims=True)
    G = np.vstack([model.G, rates[:, None] * rng.standard_normal((added, len(span))) @ span])
    C, starts = (np.pad(M, ((0, 0), (0, added))) for M in (model.C, model.starts))
    return Model(F, G, C, model.H, starts)
