"""Export of a model as a CasADi function, built from elementary symbolic operations."""

from typing import Any

import numpy as np

from .._linalg.matrices import Array
from ..formulas.tree import VALUES
from ..input_range import InputRange
from ..system.convert import as_system
from ..system.facts import explicit
from ..system.hold import Hold
from .fixed_step import GAMMA
from .trial import Trial
from .validity import warn_of_window

#: Largest order of a model. With a mass matrix, E^-1 N_k is dense, so at this order the function
#: has a million operations for each bilinear input.
_MAX_STATES = 1000


def to_casadi(sys: Any, Ts: float | None = None, *, inputs: InputRange | None = None) -> Any:
    """Return a model as a `casadi.Function`, for ``Opti``, do-mpc or acados.

    It is made of plain operations, and is as smooth as the model's formulas.

    Parameters
    ----------
    sys : BilinearSS, MappedSS or StateSpace
        A continuous-time model with at most 1000 states, or 64 with `Ts`.
    Ts : float or timedelta, optional
        The sampling period, for a step with held inputs. It follows ``sys.sample(Ts)`` to 1e-4 of
        each output's span, but only inside the range, so constrain u to that.
    inputs : InputRange, optional
        That range; by default the one of ``sys.reduction``. A linear model needs none.

    Returns
    -------
    casadi.Function
        From ``(x, u)`` to ``(xdot, y)``, or with `Ts` to ``(xnext, y)``. The output y is at x.

    Raises
    ------
    ImportError
        Without CasADi: ``pip install casadi``.

    Warns
    -----
    BilinearWarning
        If the model was made for a window, and its steady error is more than twice its peak error.

    Examples
    --------
    >>> rate = cb.to_casadi(cb.BilinearSS(-1, 2, 1, 1))  # doctest: +SKIP
    >>> rate(3, 1)  # doctest: +SKIP
    (DM(4), DM(3))
    """
    try:
        import casadi as ca
    except ImportError as error:
        raise ImportError("to_casadi needs CasADi: pip install casadi", name="casadi") from error
    sys = as_system(sys)
    warn_of_window(sys)
    core, n = sys._bilinear, sys.nstates
    x, u = ca.SX.sym("x", n), ca.SX.sym("u", sys.ninputs)
    v = u if sys._input_map is None else _formulas(ca, sys, u)

    def times(M: Array, *parts: Any) -> Any:
        return ca.sparsify(ca.DM(M)) @ ca.vertcat(*parts)

    if Ts is None:
        if n > _MAX_STATES:
            raise ValueError(
                f"{sys.name} has {n} states, and to_casadi takes at most {_MAX_STATES}. "
                "Reduce it first, with bilinear_reduce."
            )
        rate, N = explicit(core)
        result = times(rate, x, v, 1) + sum(v[k] * times(Nk, x) for k, Nk in N.items())
    elif core._bilinear_inputs:
        trial = Trial(sys, Ts, inputs, np.float64, True, "to_casadi with a period")
        result = x + _change(ca, trial, x, v)
    else:
        hold = Hold.of(core, Ts, "to_casadi", _MAX_STATES)
        result = x + times(hold.change(np.zeros(core.ninputs)), x, v, 1)
    y = times(np.column_stack([core.C, core.D, core.offset]), x, v, 1)
    names = ["xdot" if Ts is None else "xnext", "y"]
    return ca.Function("model", [x, u], [ca.densify(result), ca.densify(y)], ["x", "u"], names)


def _formulas(ca: Any, sys: Any, u: Any) -> Any:
    """The system's input formulas v(u) as CasADi expressions. `ca` is the casadi module."""

    def interp(x: Any, xs: Array, ys: Array) -> Any:
        ramps = ca.fmin(ca.fmax(x, xs[:-1]), xs[1:]) - ca.DM(xs[:-1])
        return float(ys[0]) + ca.dot(ca.SX(np.diff(ys) / np.diff(xs)), ramps)

    def power(x: Any, exponent: Any) -> Any:
        """x**exponent, with the derivative of a fractional power defined as 0 at x = 0.

        Otherwise the derivative of sqrt(max(x, 0)) would be infinity times 0, which is NaN, for all
        x < 0.
        """
        if not exponent.is_constant() or float(exponent) < 0 or float(exponent).is_integer():
            return x**exponent
        return (x != 0) * (x + (x == 0)) ** exponent

    table = {name: getattr(ca, name) for name in ("exp", "log", "sin", "cos", "tanh")}
    table |= {"number": ca.SX, "**": power, "abs": ca.fabs, "min": ca.fmin, "max": ca.fmax}
    table = {**VALUES, **table, "interp": interp, "sqrt": lambda x: power(x, ca.SX(0.5))}
    return ca.vertcat(*(formula.tree.evaluate(table, u) for formula in sys._input_map.formulas))


def _change(ca: Any, trial: Trial, x: Any, v: Any) -> Any:
    """The change of x over one period under the trial's step, as a CasADi expression."""
    frame, step = trial.frame, trial.step
    (n, width, _), w = step.table.shape, ca.SX.ones(trial.sensors.shape[1])
    w[:n], w[frame.slots.tolist()] = x - frame.origin, (v - frame.middle) * frame.gain
    d: Any = sum(term * ca.DM(step.table[..., t]) for t, term in enumerate(step.terms(w)))
    if not step.substeps:
        return d @ w[:width]
    # Invert I - GAMMA A by Gauss-Jordan elimination without pivoting, which is what the trial has
    # tested. CasADi's own inverse fails on badly scaled states.
    M = ca.horzcat(ca.SX.eye(n) - GAMMA * d[:, :n], ca.SX.eye(n))
    for k in range(n):
        row = M[k, :] / M[k, k]
        M -= M[:, k] @ row
        M[k, :] = row
    if not step.squarings:
        return step.integral(d @ w[:width], d[:, :n], M[:, n:])
    d = step.integral(d, d[:, :n], M[:, n:])
    for _ in range(step.squarings):
        d = 2 * d + d[:, :n] @ d
    return d @ w[:width]
