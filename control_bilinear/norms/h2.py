"""The H2 norm, of a system or of its difference from a small model."""

import math
from typing import Any

import control as ct
import numpy as np
from scipy.sparse.csgraph import connected_components

from .._matrices import Array, Matrix, links
from ..errors import warn
from ..gramians import analysis
from ..intervals import FrequencyBand, Interval, describe, finite_bands
from ..solvers import check_solver
from ..solvers.base import Criterion, Source
from ..solvers.dense import DenseSolver
from ..solvers.plant import Plant
from ..solvers.problem import Problem
from ..solvers.schur import SchurForm, Triangular, left
from ..system import BilinearSS, as_bilinear
from .mismatch import Mismatch

#: States that nothing joins to the rest are kept apart, and exact, if there are at most this many.
_SMALL = 200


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
    problem = Problem.read(sys.ninputs, interval, terms, input_scale)
    check_solver(solver)
    source, rest = _split(Source.of(sys))
    D, bands = sys.D * problem.scales(sys.ninputs), finite_bands(interval)
    small = None if rest is None else checked_form(rest, problem)
    with analysis(source, problem, solver) as prepared:
        if D.any() and not bands:
            warn(
                f"D is not zero, so the H2 norm on {describe(interval)} is infinite; "
                "use a finite FrequencyBand, or subtract D"
            )
            return math.inf
        plant = prepared.plant(problem, error_criterion(small, D))
        if small is None:
            return math.sqrt(max(plant.squared_norm + _feedthrough(D, bands, plant.form), 0))
        squared = Mismatch(plant, small).difference + _feedthrough(D, bands, plant.form, small)
        # Beside a result of the plant's own size, the gap is second order and no better known.
        gap = plant.gap if squared < 0.25 * plant.squared_norm else 0
        return math.sqrt(max(squared, 0) + gap**2)


def error_criterion(small: SchurForm | None, D: Array | None = None) -> Criterion:
    """The norm of a compression, less a small model, must have stopped moving."""

    def size(plant: Plant) -> float:
        squared = plant.squared_norm if small is None else Mismatch(plant, small).difference
        if D is not None:
            squared += _feedthrough(D, finite_bands(plant.problem.interval), plant.form, small)
        return math.sqrt(max(squared, 0))

    def criterion(plant: Plant, previous: Plant) -> tuple[float, float]:
        value = size(plant)
        scale = max(value, plant.norm)
        if not scale or plant.resolves(0):
            return plant.relative_gap, plant.resolution
        if plant.gap > 0.01 * value:
            return plant.relative_gap, 0.01 * value / (plant.norm or scale)
        moved = abs(value - size(previous))
        if value > 0.5 * plant.norm:  # two norms can agree by chance, so the gap counts as well
            return max(moved, 0.005 * plant.gap) / scale, 5e-7
        return max(moved, plant.gap**2 / scale) / scale, 1e-3 * value / scale

    return criterion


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


def _split(source: Source) -> tuple[Source, Source | None]:
    """Write a system as a large one minus a small one, as ``sys - rom`` is, if it is so."""
    if len(source.B) <= 50:
        return source, None
    matrices = [source.A, *source.N] + ([] if source.E is None else [source.E])
    labels = connected_components(links(matrices), directed=False)[1]
    main = labels == np.argmax(np.bincount(labels))
    if not 0 < (~main).sum() <= min(_SMALL, main.sum()):
        return source, None

    def part(states: Array, sign: int) -> Source:
        def cut(M: Matrix) -> Matrix:
            return M[states][:, states]

        assert source.C is not None
        return source._replace(
            A=cut(source.A),
            N=tuple(map(cut, source.N)),
            B=source.B[states],
            C=sign * source.C[:, states],
            E=None if source.E is None else cut(source.E),
        )

    return part(np.flatnonzero(main), 1), part(np.flatnonzero(~main), -1)


def small_form(rom: Source, problem: Problem) -> SchurForm:
    """The Schur form of a model that is set against a plant, in the problem's input scale."""
    with np.errstate(all="ignore"):
        return _undiagonal(DenseSolver(rom, problem).form.with_input_scale(*rom.scales(problem)))


def checked_form(rom: Source, problem: Problem) -> SchurForm:
    """Like `small_form`, but raises if the model has no norm."""
    with analysis(rom, problem, "dense") as prepared:
        return _undiagonal(prepared.plant(problem, error_criterion(None)).form)


def _undiagonal(form: SchurForm) -> SchurForm:
    return SchurForm(Triangular(form.A.matrix), form.N, form.B, form.C, form.V, form.W)
