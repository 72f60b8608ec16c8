"""Helpers that give a plant and a model matching initial states and inputs, for comparison."""

import pickle
from dataclasses import replace

import numpy as np

from ..._linalg.matrices import Array
from ...formulas.input_map import InputMap
from ...system.bilinear import BilinearSS
from ...system.mapped import MappedSS, System, have_same_formulas
from ...system.matrices import Matrices
from ...system.nonlinear import Plant
from ..printing import describe_models


def model_starts(starts: Array, sys: Plant, model: System) -> Array:
    """The model's initial states (count, order) for the plant's initial states (count, n)."""
    report = model.reduction or model._bilinear.reduction
    if isinstance(sys, System) and model._bilinear is sys._bilinear:
        return starts
    if report and report.method == "fit":
        raise ValueError(
            f"{describe_models([model])[0]} was made from measurements, so no state of a plant "
            "maps to its own. Compare it with a run: compare(response, model)."
        )
    if report is None or report.W is None or len(report.W) != sys.nstates:
        if not starts.any():
            return np.zeros((len(starts), model.nstates))
        raise ValueError(
            f"initial_state cannot be mapped into {describe_models([model])[0]}, which has no "
            "reduction report for this plant. Start from rest, or simulate it with forced_response."
        )
    # A report from an earlier release stores only W, so form the projector W' E here.
    if report.projector is None and isinstance(sys, System):
        report = replace(report, projector=sys._bilinear._mass.times(report.W, adjoint=True).T)
    return report.project(starts.T).T


def fingerprint(model: System) -> bytes:
    """A cache key from the model's matrices, which is equal for a model that is built again."""
    return pickle.dumps(model._bilinear._matrices)


def with_common_formulas(sys: System, model: System) -> tuple[System, System]:
    """The plant and the model, rewritten to have the same input formulas if theirs differ.

    Each gets the formulas of both, with zero columns in B and D and no N_k for those of the other.
    """
    if have_same_formulas(sys, model):
        return sys, model
    names = [f"u[{k}]" for k in range(sys.ninputs)]
    texts = [
        [*each._input_map.substituted(names, names)] if each._input_map else names
        for each in (sys, model)
    ]
    formulas, widened = InputMap(texts[0] + texts[1], names), []
    for each, before, after in ((sys, 0, len(texts[1])), (model, len(texts[0]), 0)):
        A, N, B, C, D, E, drift, offset = each._bilinear._matrices
        B, D = (np.pad(M, [(0, 0), (before, after)]) for M in (B, D))
        N = [None] * before + [*N] + [None] * after
        core = BilinearSS._of(Matrices(A, tuple(N), B, C, D, E, drift, offset))
        widened.append(MappedSS(core, formulas))
        widened[-1].reduction = each.reduction or each._bilinear.reduction
    return widened[0], widened[1]
