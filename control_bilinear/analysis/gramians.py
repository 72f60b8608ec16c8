"""Gramians, Hankel singular values and the spectral radius of the Volterra series."""

from typing import Any

import control as ct
import numpy as np

from .._arguments.scalars import choice
from .._linalg.matrices import EPS, Array, frobenius
from .._runtime.memory import require_memory
from ..equation.balancing import gramian_factor
from ..equation.rounding import LOST
from ..equation.spec import NormSpec
from ..intervals import Interval
from ..solvers.criteria import Criterion, gramian_settles, hankel_settles
from ..system.bilinear import BilinearSS
from ..system.convert import as_bilinear
from ..system.dynamics import Dynamics
from .cancellation import checked_hankel_values, warn_lost
from .parts import loops_of
from .preparation import about_rest, analysis, response_analysis


def gram(
    sys: BilinearSS | ct.StateSpace,
    type: str,
    interval: Interval = None,
    *,
    terms: int | None = None,
    input_scale: Any = None,
    solver: str = "auto",
) -> Array:
    r"""Compute a Gramian, or a factor of it.

    On the whole range the controllability and observability Gramians solve

    .. math::

        A P E^T + E P A^T + \sum_k N_k P N_k^T + B B^T = 0, \\
        A^T Q E + E^T Q A + \sum_k N_k^T Q N_k + C^T C = 0.

    On a window or band, each integral of their Volterra series is limited to that interval.

    With a drift, they are those of the deviations from the steady state :math:`x_s` at u = 0:
    column k of B gains :math:`N_k x_s`.

    Parameters
    ----------
    sys : BilinearSS or StateSpace
        The system. It must be stable, unless the interval is a finite window.
    type : {'c', 'o', 'cf', 'of'}
        Controllability or observability; with ``f``, a factor.
    interval : TimeWindow, FrequencyBand or FrequencyBands, optional
        By default the whole range.
    terms : int, optional
        The number of Volterra terms; by default all.
    input_scale : float or (m,) array_like, optional
        Multiplies each N_k and each column of B.
    solver : {'auto', 'dense', 'sparse'}, optional
        ``'auto'`` compresses a sparse model of more than 500 states.

    Returns
    -------
    ndarray
        The (n, n) Gramian, or a (rank, n) factor R with ``R.T @ R`` the Gramian.

    Raises
    ------
    UnstableSystemError, DivergentSeriesError
        If the Gramian does not exist, or the steady state that it needs.
    ValueError
        If the (n, n) result would not fit in memory.

    Examples
    --------
    >>> cb.gram(ct.ss(-1, 1, 1, 0), "c", cb.FrequencyBand(0, 1))
    array([[0.25]])
    """
    sys = as_bilinear(sys)
    type = choice(type, "type", ("c", "o", "cf", "of"))
    spec = NormSpec.read(sys, interval, terms, input_scale)
    if not type.endswith("f"):
        require_memory(
            16 * sys.nstates**2,
            f"A dense Gramian of {sys.nstates} states",
            f"Ask for its low-rank factor, with type '{type}f'.",
        )
    dynamics = Dynamics.of(sys)
    dynamics = about_rest(dynamics)._replace(C=None) if type.startswith("c") else dynamics.dual()
    with analysis(dynamics, spec, solver) as prepared:
        plant, _, lift = prepared.solve(spec, Criterion(gramian_settles))
        if (share := EPS * plant.equation.amplification) > LOST:
            trace = frobenius(lift(gramian_factor(plant.P))) ** 2
            warn_lost("the Gramian", spec, (1 + share) * trace)
        if type.endswith("f"):
            return np.ascontiguousarray(lift(gramian_factor(plant.P)).T)
        full = lift(lift(plant.P).T)
        return (full + full.T) / 2


def hankel_singular_values(
    sys: BilinearSS | ct.StateSpace,
    interval: Interval = None,
    *,
    terms: int | None = None,
    input_scale: Any = None,
    solver: str = "auto",
) -> Array:
    r"""Compute the Hankel singular values, which rank the states by their importance.

    .. math:: \sigma_i = \sqrt{\lambda_i(P E^T Q E)}

    They come from factors of the Gramians, and are good to about 1e-8 of the largest; for a
    compressed model, to about 1e-6. Smaller values are rounding noise, and may be 0. If the
    largest is lost in rounding too, they are recomputed or a warning says so, as in `h2_norm`.

    With a drift, they are those of the deviations from the steady state at u = 0. A pole on
    the axis that nothing excites, or that no output sees, is left out.

    Parameters
    ----------
    sys : BilinearSS or StateSpace
        The system.
    interval, terms, input_scale, solver : optional
        As for `gram`.

    Returns
    -------
    ndarray
        Real values in descending order: all n, or the leading ones of a compressed model.

    Examples
    --------
    >>> sys = cb.BilinearSS([[-1, 0], [0, -2]], [[0, 0], [1, 0]], [1, 0], [1, 1])
    >>> cb.hankel_singular_values(sys).round(6)
    array([0.579083, 0.091722])
    """
    sys = as_bilinear(sys)
    spec = NormSpec.read(sys, interval, terms, input_scale)
    with response_analysis(Dynamics.of(sys), spec, solver) as (prepared, _):
        plant = prepared.solve(spec, Criterion(hankel_settles)).plant
        return checked_hankel_values(prepared.dynamics, plant)


def series_radius(
    sys: BilinearSS | ct.StateSpace,
    interval: Interval = None,
    *,
    terms: int | None = None,
    input_scale: Any = None,
    solver: str = "auto",
) -> float:
    r"""Compute the spectral radius of the Gramians' series, which converges below 1.

    The radius is that of the map from one term :math:`X_{i-1}` to the next. On the whole range,

    .. math:: A X_i E^T + E X_i A^T + \sum_k N_k X_{i-1} N_k^T = 0.

    An input scale :math:`\gamma` multiplies it by :math:`\gamma^2`. Constant terms play no part.

    It is good to five digits, or to about 1% where a large model has many eigenvalues close to it.

    Parameters
    ----------
    sys : BilinearSS or StateSpace
        The system.
    interval, terms, input_scale, solver : optional
        As for `gram`. The radius does not depend on `terms`.

    Returns
    -------
    float
        The radius; 0 for a linear system.

    Examples
    --------
    >>> round(cb.series_radius(cb.models.illustrative()), 4)
    1.5301
    """
    sys = as_bilinear(sys)
    spec = NormSpec.read(sys, interval, terms, input_scale)
    loops = response_analysis(Dynamics.of(sys), spec, solver, lambda each: (loops_of(each), None))
    with loops as (prepared, _):
        return prepared.radius(spec)
