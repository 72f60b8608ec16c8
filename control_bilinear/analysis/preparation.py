"""Preparation of a system for a Gramian solver.

The drift is removed by a shift to the steady state, and uncontrollable or unobservable poles on the
imaginary axis are deflated.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np

from .._linalg.factor import Factor
from .._runtime.progress import Progress
from ..equation.schur import SchurForm, Triangular
from ..equation.spec import NormSpec
from ..errors import UnstableSystemError
from ..solvers import prepare
from ..solvers.base import Solver
from ..solvers.criteria import Criterion
from ..solvers.deflation import deflated
from ..solvers.dense import DenseSolver
from ..system.dynamics import Dynamics


def about_rest(dynamics: Dynamics, name: str = "sys") -> Dynamics:
    """The system of the deviations from the steady state x_s at u = 0.

    It has no drift, and N_k x_s is added to column k of its B.
    """
    if dynamics.drift is None:
        return dynamics
    try:
        rest = -Factor(dynamics.A).solve(dynamics.drift)
    except np.linalg.LinAlgError:
        raise UnstableSystemError(
            f"{name} has a drift and a pole at 0, so it has no single steady state at u = 0, and "
            f"the Gramians are those of the deviations from one. Use {name}.shifted(u0) for an "
            "input u0 at which it has one, or shifted(u0, x0) to pick one of many.",
            pole=0j,
        ) from None
    return dynamics._replace(B=dynamics.input_matrix(rest), drift=None)


@contextlib.contextmanager
def analysis(dynamics: Dynamics, spec: NormSpec, solver: str) -> Iterator[Solver]:
    """Yield a Gramian solver for the system, with a progress bar that appears if it takes long."""
    with Progress(None, "solving") as bar, prepare(dynamics, spec, solver, bar) as prepared:
        yield prepared


def response_analysis(
    dynamics: Dynamics,
    spec: NormSpec,
    solver: str,
    pose: Callable[[Dynamics], tuple[Dynamics, Any]] = lambda plant: (about_rest(plant), None),
) -> AbstractContextManager[tuple[Solver, Any]]:
    """Like `analysis`, but first deflates the poles on the imaginary axis that do not matter.

    These are the poles that no input excites or no output observes. ``pose(deflated_system)``
    returns the system to solve for and any extra value. The context manager yields the solver
    together with that value.
    """

    @contextlib.contextmanager
    def attempt(plant: Dynamics) -> Iterator[tuple[Solver, Any]]:
        posed, second = pose(plant)
        with analysis(posed, spec, solver) as prepared:
            yield prepared, second

    return deflated(dynamics, np.zeros((len(dynamics.B), 1)), spec.interval, attempt)


def small_form(rom: Dynamics, spec: NormSpec) -> SchurForm:
    """The Schur form of a reduced model, with its inputs scaled as in `spec`."""
    with np.errstate(all="ignore"):
        return _with_full_matrix(DenseSolver(rom, spec).form.with_input_scale(*spec.factors(rom)))


def checked_form(rom: Dynamics, spec: NormSpec) -> SchurForm:
    """Like `small_form`, but raises an error if the H2 norm of the model does not exist."""
    with analysis(rom, spec, "dense") as prepared:
        return _with_full_matrix(prepared.solve(spec, Criterion()).plant.form)


def _with_full_matrix(form: SchurForm) -> SchurForm:
    """Store a diagonal A as a full matrix, as the gradient with respect to A requires."""
    return replace(form, A=Triangular(form.A.matrix))
