"""A plant and any model of it, in the forms in which they are compared."""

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
    """The model's states for these rows of the plant's."""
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
    if report.projector is None and isinstance(sys, System):  # an older report leaves E to us
        report = replace(report, projector=sys._bilinear._mass.times(report.W, adjoint=True).T)
    return report.project(starts.T).T


def fingerprint(model: System) -> bytes:
    """What tells the models of one search apart, though each may be built more than once."""
    return pickle.dumps(model._bilinear._matrices)


def with_common_formulas(sys: System, model: System) -> tuple[System, System]:
    """Both behind the formulas of both, each with no use for the other's, if theirs differ."""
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
