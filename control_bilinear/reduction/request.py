"""The checked arguments of `bilinear_reduce`."""

from dataclasses import dataclass
from typing import Any

from .._linalg.matrices import Array
from .._runtime.pool import Mapper
from .._runtime.progress import Progress
from ..equation.spec import NormSpec
from ..system.bilinear import BilinearSS
from ..system.mapped import System
from ..system.matrices import Matrices
from ..system.nonlinear import Plant
from ..system.provenance import REDUCED


@dataclass(frozen=True)
class Request:
    """The checked arguments of `bilinear_reduce`, for a reduction with or without `inputs`."""

    #: The method's canonical name, such as 'truncate'.
    method: str
    #: The name that the caller used for the method, in lower case, such as 'tlbt'.
    method_alias: str
    #: The orders to reduce to; empty if the order is to be chosen from the tolerances.
    orders: list[int]
    #: The tolerance on the relative error; infinite if the caller gave only `peak_tol`.
    error_tol: float
    #: The tolerance on each output's peak error, infinite for an output without one; or None.
    peak_tol: Array | None
    spec: NormSpec
    #: The columns of `initial_states`, or None if they were not given.
    starts: Array | None
    #: The initial guess: the name of a strategy, or a system with the same input map as the plant.
    guess: Any
    tol: float | None
    max_iter: int | None
    keep_stable: bool
    solver: str
    name: str | None
    progress: Progress
    mapper: Mapper


def reduced_system(plant: Plant, matrices: Matrices, request: Request) -> BilinearSS:
    """Build a reduced model from `matrices`, with its name and the plant's signal names."""
    rom = BilinearSS._of(matrices, inputs=plant.input_labels, outputs=plant.output_labels)
    name_reduced(rom, plant, request)
    return rom


def name_reduced(rom: System, plant: Plant, request: Request) -> None:
    """Name a reduced model, and record which plant and method it came from (its provenance)."""
    made_name = plant.name + REDUCED
    rom.name = made_name if request.name is None else request.name
    rom._provenance = plant._provenance._replace(made_name=made_name, method=request.method_alias)
