"""The gradient of the H2 error."""

import math
from typing import Any

import control as ct
import numpy as np

from .._linalg.factor import Factor
from ..equation.bands import band_gradient
from ..equation.error import H2Error, transformed
from ..equation.series import Gradient
from ..equation.spec import NormSpec
from ..intervals import Interval, finite_bands
from ..solvers import check_solver
from ..solvers.criteria import Criterion, gradient_settles
from ..system.bilinear import BilinearSS
from ..system.convert import as_bilinear, as_model_of
from ..system.dynamics import Dynamics
from .cancellation import has_response, warn_lost
from .preparation import about_rest, checked_form, response_analysis


def h2_error_gradient(
    sys: BilinearSS | ct.StateSpace,
    rom: BilinearSS | ct.StateSpace,
    interval: Interval = None,
    *,
    terms: int | None = None,
    input_scale: Any = None,
    solver: str = "auto",
) -> Gradient:
    r"""Compute the exact gradient of the squared H2 error in the matrices of a reduced model.

    .. math:: J = \|S - R\|^2, \qquad
        \frac{\partial J}{\partial \tilde C} = 2 (\tilde C \tilde P - C X), \quad \dots

    A difference in D counts on a finite band, as in `h2_norm`, and is left out elsewhere.

    With constant terms, S and R are the deviations from the steady states at u = 0. The drift of
    `rom` is held fixed, so its steady state moves with its A.

    Parameters
    ----------
    sys : BilinearSS or StateSpace
        The plant.
    rom : BilinearSS or StateSpace
        The reduced model, with r states. If it has an E, that is held fixed.
    interval, terms, input_scale, solver : optional
        As for `gram`.

    Returns
    -------
    named tuple
        ``.A`` (r, r), ``.N`` (m, r, r), ``.B`` (r, m) and ``.C`` (p, r).

    Examples
    --------
    >>> gradient = cb.h2_error_gradient(ct.ss(-1, 1, 1, 0), ct.ss(-1, 1, 3, 0))
    >>> gradient.C.round(12)
    array([[2.]])
    """
    sys = as_bilinear(sys)
    rom = as_model_of(sys, rom)
    spec = NormSpec.read(sys, interval, terms, input_scale)
    check_solver(solver)
    dynamics, scales = Dynamics.of(sys, rom), spec.scales(sys.ninputs)
    form = checked_form(about_rest(Dynamics.of(rom, sys), "rom"), spec)
    with response_analysis(dynamics, spec, solver) as (prepared, _):
        plant = prepared.solve(spec, Criterion(gradient_settles(form))).plant
        A, coupled, B, C = H2Error(plant, form).gradient
        if plant.is_lost and has_response(prepared.dynamics, spec.terms):
            level = math.sqrt(plant.squared_norm + plant.rounding.worst)
            warn_lost("the norm of sys, on which the gradient rests,", spec, level)
    D, bands = (sys.D - rom.D) * scales, finite_bands(interval)
    if D.any() and bands:
        F = form.A.band(bands)
        on_A = band_gradient(form.A.entries, bands, form.C.T @ D @ form.B.T)
        extra = Gradient(on_A, 0 * coupled, F.T @ form.C.T @ D, D @ form.B.T @ F.T)
        extra = transformed(extra, form.W.T, form.V.T)
        A, B, C = A - 2 * extra.A, B - 2 * extra.B, C - 2 * extra.C
    N = np.zeros((sys.ninputs, rom.nstates, rom.nstates))
    N[list(dynamics.inputs)] = coupled
    unfold = rom._mass.solve(np.eye(rom.nstates), adjoint=True)
    gradient = Gradient(unfold @ A, unfold @ N * scales[:, None, None], unfold @ B * scales, C)
    return _through_rest(gradient, rom) if rom.drift.any() else gradient


def _through_rest(gradient: Gradient, rom: BilinearSS) -> Gradient:
    """Add the part of the gradient that comes from the steady state x = -A⁻¹ drift of `rom`.

    `gradient` belongs to the system of the deviations from x, whose B has the columns b_k + N_k x.
    Those depend on N_k and, through x, on A, so the chain rule adds terms to both gradients.
    """
    A, N, B, C = gradient
    factor = Factor(rom.A)
    rest = -factor.solve(rom.drift)
    on_rest = np.sum([Nk.T @ column for Nk, column in zip(rom.N, B.T, strict=True)], axis=0)
    A = A - np.outer(factor.solve(on_rest, transpose=True), rest)
    return Gradient(A, N + B.T[:, :, None] * rest, B, C)
