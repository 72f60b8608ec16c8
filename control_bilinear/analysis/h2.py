"""The H2 norm, of a system or of its difference from a small model."""

import math
from typing import Any

import control as ct
import numpy as np
from scipy.sparse.csgraph import connected_components

from .._linalg.mass import Mass
from .._linalg.matrices import Array, Matrix, links
from ..equation.error import H2Error
from ..equation.gramians import Gramians
from ..equation.schur import SchurForm, Triangular, left
from ..equation.spec import NormSpec
from ..errors import warn
from ..intervals import FrequencyBand, Interval, describe, finite_bands
from ..solvers import check_solver
from ..solvers.criteria import Criterion, norm_settles
from ..solvers.dense import DenseSolver
from ..system.bilinear import BilinearSS
from ..system.convert import as_bilinear
from ..system.dynamics import Dynamics
from .gramians import analysis

#: States that nothing joins to the rest are kept apart, and exact, if there are at most this many.
_SMALL = 200
#: Up to this many states, taking a system apart saves nothing.
_WHOLE = 50


def h2_norm(
    sys: BilinearSS | ct.StateSpace,
    interval: Interval = None,
    *,
    terms: int | None = None,
    input_scale: Any = None,
    solver: str = "auto",
) -> float:
    r"""Compute the H2 norm on an interval.

    .. math:: \|S\|^2 = \operatorname{trace}(C P C^T)

    with the Gramian P of `gram`. On a finite band, D adds
    :math:`2 \operatorname{trace}(C F(A) B D^T) + \|D\|_F^2 (\omega_2 - \omega_1) / \pi`.

    ``h2_norm(sys - rom)`` is the error of a reduced model. As a difference of squares it is good
    to about 1e-8 of the norm of `sys`. For a compressed plant it includes the estimated error of
    the compression, as ``rom.reduction.error`` does.

    Parameters
    ----------
    sys : BilinearSS or StateSpace
        The system.
    interval, terms, input_scale, solver : optional
        As for `gram`.

    Returns
    -------
    float
        The norm. It is infinite, with a warning, if D is not zero and the interval is no
        finite band.

    Raises
    ------
    UnstableSystemError, DivergentSeriesError
        If the Gramian does not exist.

    Examples
    --------
    >>> round(cb.h2_norm(cb.BilinearSS(-1, 1, 1, 1)), 12)
    1.0
    >>> round(cb.h2_norm(cb.models.illustrative(), cb.TimeWindow(0, 0.5)), 6)
    1.54407
    """
    sys = as_bilinear(sys)
    spec = NormSpec.read(sys.ninputs, interval, terms, input_scale)
    check_solver(solver)
    dynamics, rest = _split(Dynamics.of(sys))
    D, bands = sys.D * spec.scales(sys.ninputs), finite_bands(interval)
    small = None if rest is None else checked_form(rest, spec)
    with analysis(dynamics, spec, solver) as prepared:
        if D.any() and not bands:
            warn(
                f"D is not zero, so the H2 norm on {describe(interval)} is infinite; "
                "use a finite FrequencyBand, or subtract D"
            )
            return math.inf
        plant = prepared.solve(spec, error_criterion(small, D)).plant
        if small is None:
            return math.sqrt(max(plant.squared_norm + _feedthrough(D, bands, plant.form), 0))
        squared = H2Error(plant, small).difference + _feedthrough(D, bands, plant.form, small)
        # Beside a result of the plant's own size, the gap is second order and no better known.
        gap = plant.gap if squared < plant.squared_norm / 4 else 0
        return math.sqrt(max(squared, 0) + gap**2)


def error_criterion(small: SchurForm | None, D: Array | None = None) -> Criterion[Gramians]:
    """The norm of a compression, less a small model, must have stopped moving."""

    def size(plant: Gramians) -> float:
        squared = plant.squared_norm if small is None else H2Error(plant, small).difference
        if D is not None:
            squared += _feedthrough(D, finite_bands(plant.spec.interval), plant.form, small)
        return math.sqrt(max(squared, 0))

    return Criterion(norm_settles(size))


def _feedthrough(
    D: Array, bands: tuple[FrequencyBand, ...], plus: SchurForm, minus: SchurForm | None = None
) -> float:
    """What D adds to the squared norm of a difference on finite bands."""
    if not D.any():
        return 0.0
    mean = plus.C @ left(plus.A.band(bands), plus.B)
    if minus is not None:
        mean -= minus.C @ left(minus.A.band(bands), minus.B)
    width = sum(band.high - band.low for band in bands)
    return float(np.vdot(2 * mean + D * width / np.pi, D))


def _split(dynamics: Dynamics) -> tuple[Dynamics, Dynamics | None]:
    """Write a system as a large one minus a small one, as ``sys - rom`` is, if it is so.

    The parts are found from the matrices, so a scaled, indexed or saved difference has them too.
    """
    if len(dynamics.B) <= _WHOLE:
        return dynamics, None
    matrices = [dynamics.A, *dynamics.N] + ([] if dynamics.E is None else [dynamics.E])
    labels = connected_components(links(matrices), directed=False)[1]
    main = labels == np.argmax(np.bincount(labels))
    if not 0 < (~main).sum() <= min(_SMALL, main.sum()):
        return dynamics, None

    def part(states: Array, sign: int) -> Dynamics:
        def cut(M: Matrix) -> Matrix:
            return M[states][:, states]

        assert dynamics.C is not None
        return dynamics._replace(
            A=cut(dynamics.A),
            N=tuple(map(cut, dynamics.N)),
            B=dynamics.B[states],
            C=sign * dynamics.C[:, states],
            mass=Mass(None if dynamics.E is None else cut(dynamics.E)),
        )

    return part(np.flatnonzero(main), 1), part(np.flatnonzero(~main), -1)


def small_form(rom: Dynamics, spec: NormSpec) -> SchurForm:
    """The Schur form of a model that is set against a plant, in the problem's input scale."""
    with np.errstate(all="ignore"):
        return _undiagonal(DenseSolver(rom, spec).form.with_input_scale(*spec.factors(rom)))


def checked_form(rom: Dynamics, spec: NormSpec) -> SchurForm:
    """Like `small_form`, but raises if the model has no norm."""
    with analysis(rom, spec, "dense") as prepared:
        return _undiagonal(prepared.solve(spec, Criterion()).plant.form)


def _undiagonal(form: SchurForm) -> SchurForm:
    return SchurForm(Triangular(form.A.matrix), form.N, form.B, form.C, form.V, form.W)
