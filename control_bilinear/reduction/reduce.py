"""The public function `bilinear_reduce`, and the checks of its arguments."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import control as ct
import numpy as np

from .._arguments.names import check_name
from .._arguments.scalars import choice, count, flag, fraction, real_number
from .._linalg.matrices import Array
from .._runtime.pool import make_mapper
from .._runtime.progress import Progress
from ..equation.spec import NormSpec
from ..simulation.arguments import read_initial_states
from ..solvers import check_solver
from ..system.convert import as_model_of, as_system
from ..system.mapped import MappedSS, System, have_same_formulas
from ..system.nonlinear import NonlinearPlant, Plant, as_plant
from ..system.provenance import CARLEMAN
from .for_inputs.route import reduce_for_inputs
from .for_inputs.scenario import read_scenario
from .h2.route import reduce_in_h2
from .iteration import GUESSES
from .methods import read_method
from .request import Request

#: Default `error_tol` for the relative H2 error. It is tighter than the default for the simulated
#: error, because the H2 error tends to understate a model's error in simulation.
_DEFAULT_H2_TOL = 1e-3
#: Default `error_tol` for the simulated error, which is used when `inputs` is given.
_DEFAULT_SIMULATED_TOL = 1e-2
#: Largest order for the model of a nonlinear plant. Such a model is grown two states at a time,
#: which takes hours beyond this order.
_MAX_NONLINEAR_ORDER = 50


def bilinear_reduce(
    sys: ct.NonlinearIOSystem,
    orders: int | Sequence[int] | None = None,
    method: str = "optimal",
    interval: Any = None,
    *,
    inputs: Any = None,
    timepts: Any = None,
    initial_states: Any = None,
    error_tol: float | None = None,
    peak_tol: float | Sequence[float] | Mapping[str, float] | None = None,
    tol: float | None = None,
    terms: int | None = None,
    input_scale: Any = None,
    initial_guess: System | ct.StateSpace | str | None = None,
    max_iter: int | None = None,
    keep_stable: bool = True,
    solver: str = "auto",
    progress: bool | None = None,
    executor: Any = None,
    name: str | None = None,
) -> Any:
    r"""Reduce a bilinear system to a few states, for given inputs or on an interval.

    With `inputs`, the aim is a small error in simulation, in runs under such inputs,

    .. math:: \min_R \; \max_i \; \|y_i - \tilde y_i\| / \|y_i - \operatorname{mean}(y_i)\|.

    Without, it is a small H2 error on the interval, :math:`\|S - R\|_{H_2}`, which describes small
    inputs about zero. The same call gives the same result.

    Parameters
    ----------
    sys : BilinearSS, MappedSS, StateSpace or NonlinearIOSystem
        The plant. It must be stable, unless the interval is a finite window; uncontrollable or
        unobservable poles on the imaginary axis are allowed. Without `inputs`, a linear plant keeps
        its integrators and unstable poles, as in `control.balred`: they count in the order, and
        the errors are those of the stable part. A `MappedSS` needs `inputs`, and gives a
        `MappedSS` with the same formulas. Any other continuous, time-invariant system needs
        `inputs` and ``'optimal'``. It is simulated with its default `params`, and its model may
        have more states than it has, up to 50.
    orders : int or sequence of int, optional
        The number of reduced states. By default it follows from `error_tol` or `peak_tol`.
    method : str, optional
        ``'optimal'``
            Descent on the exact gradient of the error, from several starts, to a stable local
            optimum.
        ``'pseudo'`` (``'tlphmora'``, ``'flphmora'``)
            The best stable result of ``'irka'``, with its B and C refitted.
        ``'irka'`` (``'birka'``, ``'homora'``, ``'tlhmora'``, ``'flhmora'``)
            The projection iteration.
        ``'truncate'`` (``'bt'``, ``'tlbt'``, ``'flbt'``)
            Balanced truncation.
        ``'matchdc'``
            Balancing with residualization, which changes D to keep the steady-state gain of
            the linear part.

        ``'bt'`` and ``'homora'`` take no interval. A ``tl`` name needs a window and an ``fl``
        name a band, which for these names may be a bare pair. With `inputs`, ``'truncate'`` and
        ``'matchdc'`` balance the Gramians of the whole range, and ``'pseudo'`` and ``'irka'`` work
        about its middle, with an input scale that they choose.
    interval : TimeWindow, FrequencyBand or FrequencyBands, optional
        Where the model should be accurate; by default the whole range. With `inputs`, runs last
        until a window's end and errors count from its start, or the inputs vary within a band.
        With no window and no `timepts`, runs last until the plant has settled. With a range and
        no interval, the peak errors hold for all time.
    inputs : InputRange, array_like or callable, optional
        The inputs that the model must serve: their range, or signals as for `forced_response`,
        one trace or many. The model then serves these and others like them.
    timepts : (T,) array_like, optional
        The times of those signals. With a range, they give the length of the runs.
    initial_states : (n,) or (n, k) array_like, optional
        The states that runs start from; ``rom.reduction.project`` maps them into the model. By
        default runs start from the zero state, which is then the model's zero state too. In the
        H2 error, the starts and a drift count as further inputs.
    error_tol : float, optional
        Without `orders`, the error to meet with the smallest order found: the simulated error
        with `inputs`, by default 0.01, and else the relative H2 error, by default 0.001.
    peak_tol : float, (p,) array_like or dict, optional
        With `inputs` and without `orders`, the largest ``|y - yr|`` to accept, in the outputs' own
        units: one number, one for each output, or a dict by name that may leave outputs out. It
        is met under the worst input found. With `error_tol`, both are met.
    tol : float, optional
        The tolerance of each iteration. By default 1e-5 on the poles for ``'irka'``, and 1e-8
        and 1e-6 on the residuals of the conditions for ``'pseudo'`` and ``'optimal'``. With
        `inputs`, ``'optimal'`` ends once 25 steps lower the error on held-out runs by a relative
        amount below `tol`, which by default starts at 0.02 and grows.
    terms : int, optional
        The number of Volterra terms in the norm; by default all.
    input_scale : float or (m,) array_like, optional
        The L2 size of the inputs that matter. If the series diverges and neither this nor
        `terms` is given, a scale that brings the radius to about 0.5 is chosen, with a warning.
        The reduced model always takes the original inputs.
    initial_guess : BilinearSS or {'truncate', 'dominant', 'homora'}, optional
        Where the iteration starts: at a model of the reduced order, at the truncation (the
        default), at the poles with the largest residues, or at the whole-range iteration's
        result.
    max_iter : int, optional
        The limit for each stage; by default 100 projections, 1000 refits and 2000 descent steps.
    keep_stable : bool, optional
        For a stable plant, ``'optimal'`` keeps the reduced poles left of 0.001 times the real
        part of the plant's slowest pole, and the other methods warn of an unstable result.
        If a stable balanced truncation or `initial_guess` violates that margin and has a smaller
        error, the margin is relaxed to admit it.
        With `inputs`, the model is to be stable at every constant input in the range at which the
        plant is. False lifts the constraint and the warning, for those who need a finite window
        alone.
    solver : {'auto', 'dense', 'sparse'}, optional
        ``'auto'`` compresses a sparse model of more than 500 states, and with `inputs` any model
        of more than 200.
    progress : bool, optional
        Whether to show a progress bar; by default for long work in a terminal or notebook.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Runs independent orders and starts, with the same results.
    name : str, optional
        The name of the result; by default the plant's, with ``$reduced`` added.

    Returns
    -------
    BilinearSS or list of BilinearSS
        A model in the plant's units, with its signal names and E = I, or one for each of a
        sequence of orders. Its ``reduction`` attribute is a `ReductionReport`. D is the plant's,
        except after ``'matchdc'``.

    Raises
    ------
    UnstableSystemError
        If a bilinear plant is unstable and the interval is no finite window, or it blows up under
        `inputs`, or with no interval it does not settle at some input in their range.
    DivergentSeriesError
        If the series diverges at the given `input_scale`.
    ConvergenceError
        If a tolerance cannot be reached or resolved, or a large plant cannot be compressed.

    Warns
    -----
    ConvergenceWarning
        If a stage did not converge. The result is then its best stable iterate.
    BilinearWarning
        If the result is unstable, grows under switching or is worse than a constant, the order is
        above the plant's numerical rank, an input scale was chosen, an output never moves, or the
        order is too low to hold the `initial_states`.

    Examples
    --------
    >>> inputs, run = cb.InputRange(-30, 0), cb.TimeWindow(0, 0.4)
    >>> rom = cb.bilinear_reduce(cb.models.heat(6), inputs=inputs, interval=run, error_tol=0.01)
    >>> rom.nstates, rom.reduction.simulated_error < 0.01, rom.reduction.stable_in_range
    (2, True, True)
    >>> plant = cb.models.illustrative()
    >>> rom = cb.bilinear_reduce(plant, 3, interval=cb.TimeWindow(0, 0.5), terms=4)
    >>> rom.nstates, round(rom.reduction.error, 5), rom.reduction.converged
    (3, 0.00738, True)
    """
    sys = as_plant(sys)
    if isinstance(sys, MappedSS) and inputs is None:
        raise TypeError(
            "a MappedSS needs inputs, the range or recordings of its new inputs, as the H2 norm is "
            "not defined through formulas. For that norm, reduce its .bilinear."
        )
    alias, (method, interval) = method, read_method(method, interval)
    if isinstance(sys, NonlinearPlant):
        _check_nonlinear(sys, method, inputs, initial_guess)
    spec = NormSpec.read(sys, interval, terms, input_scale)
    guess = _read_guess(sys, initial_guess, method)
    aim = "peak_tol" if peak_tol is not None else error_tol is not None and "error_tol"
    if orders is not None and aim:
        raise ValueError(f"give either orders or {aim}, not both")
    if peak_tol is not None and inputs is None:
        raise ValueError("peak_tol is the worst error over some inputs, so it needs inputs too")
    if orders is None and not aim and not isinstance(guess, str):
        orders = guess.nstates
    if isinstance(orders, np.ndarray):
        orders = orders[()]
    wanted = _read_orders(sys, orders, guess)
    if error_tol is not None:
        error_tol = fraction(error_tol, "error_tol")
    elif peak_tol is not None:
        error_tol = math.inf
    else:
        error_tol = _DEFAULT_H2_TOL if inputs is None else _DEFAULT_SIMULATED_TOL
    peak_tols = None if peak_tol is None else _read_peak_tol(peak_tol, sys.output_labels)
    if inputs is None and timepts is not None:
        raise TypeError("timepts gives the times of inputs, so it needs inputs too")
    if inputs is not None and not (terms is None and input_scale is None):
        raise ValueError(
            "terms and input_scale shape the H2 norm, and with inputs the method chooses them; "
            "leave them out, or leave out inputs"
        )
    tol = None if tol is None else fraction(tol, "tol")
    max_iter = None if max_iter is None else count(max_iter, "max_iter")
    keep_stable = flag(keep_stable, "keep_stable")
    check_name(name)
    check_solver(solver)

    starts = None if initial_states is None else read_initial_states(initial_states, sys)
    with Progress(None if progress is None else flag(progress, "progress"), "reducing") as bar:
        request = Request(
            method=method,
            method_alias=alias.lower(),
            orders=wanted,
            error_tol=error_tol,
            peak_tol=peak_tols,
            spec=spec,
            starts=starts,
            guess=guess,
            tol=tol,
            max_iter=max_iter,
            keep_stable=keep_stable,
            solver=solver,
            name=name,
            progress=bar,
            mapper=make_mapper(executor, bar),
        )
        roms: Sequence[System]
        if inputs is None and isinstance(sys, System):
            roms = reduce_in_h2(sys._bilinear, request)
        else:
            scenario = read_scenario(sys, inputs, timepts, interval, starts)
            roms = reduce_for_inputs(sys, scenario, request)
    if isinstance(sys, System) and CARLEMAN in sys._bilinear._provenance.plant:
        for rom in roms:
            rom.reduction = replace(rom.reduction, from_carleman=True)
    return roms if _is_list(orders) else roms[0]


def _check_nonlinear(sys: NonlinearPlant, method: str, inputs: Any, guess: Any) -> None:
    if inputs is None:
        raise TypeError(
            f"{sys.name} is nonlinear, so it needs inputs, such as inputs=InputRange(low, high). "
            "For the H2 norm, make it bilinear about one point with carleman."
        )
    if method != "optimal" or isinstance(guess, str):
        what = f"initial_guess={guess!r}" if method == "optimal" else f"method {method!r}"
        raise ValueError(
            f"{what} needs a plant's matrices, and {sys.name} is nonlinear. Leave it out, or make "
            "the plant bilinear about one point with carleman."
        )


def _is_list(orders: Any) -> bool:
    return np.iterable(orders) and not isinstance(orders, str | bytes)


def _read_orders(sys: Plant, orders: Any, guess: System | str) -> list[int]:
    given = [] if orders is None else orders if _is_list(orders) else [orders]
    wanted = []
    for order in given:
        wanted.append(count(order, "orders"))
        if isinstance(sys, NonlinearPlant) and order > _MAX_NONLINEAR_ORDER:
            raise ValueError(
                f"orders has {order}, but a nonlinear plant gets at most {_MAX_NONLINEAR_ORDER}"
            )
        if isinstance(sys, System) and order > sys.nstates:
            raise ValueError(f"orders has {order}, above the {sys.nstates} states of the plant")
    if orders is not None and not wanted:
        raise ValueError("orders is empty; give at least one order, or None to choose it")
    if not isinstance(guess, str) and set(wanted) != {guess.nstates}:
        raise ValueError(
            f"initial_guess has {guess.nstates} states, so it needs orders={guess.nstates}"
        )
    return wanted


def _read_peak_tol(given: Any, labels: list[str]) -> Array:
    """Return `peak_tol` with one entry per output; infinite for outputs that a dict leaves out."""
    if hasattr(given, "keys"):
        for key in given.keys():  # noqa: SIM118, as a pandas Series iterates over its values
            if key not in labels:
                raise ValueError(f"peak_tol names the output {key!r}, but the outputs are {labels}")
        given = [given.get(label, math.inf) for label in labels]
    elif not _is_list(given):
        given = [given] * len(labels)
    tol = np.array([real_number(value, "peak_tol") for value in given])
    if len(tol) != len(labels):
        raise ValueError(f"peak_tol has {len(tol)} entries, but there are {len(labels)} outputs")
    if (tol <= 0).any() or np.isinf(tol).all():
        raise ValueError(
            f"peak_tol must be positive, and finite for some output, but is {tol.min():g}; give "
            "the largest error to accept, in the outputs' units"
        )
    return tol


def _read_guess(sys: Plant, guess: Any, method: str) -> System | str:
    if guess is None:
        return "truncate"
    if isinstance(guess, str):
        guess = choice(guess, "initial_guess", GUESSES)
    else:
        guess = as_model_of(sys, guess, "initial_guess", as_system)
        if not have_same_formulas(sys, guess):
            raise ValueError("initial_guess must have the same formulas as sys, or neither any")
    if method in ("truncate", "matchdc") and guess != "truncate":
        raise ValueError(f"method {method!r} does not iterate, so it takes no initial_guess")
    return guess
