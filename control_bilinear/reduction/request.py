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
    """What the caller asked for, whichever error it is to be measured by."""

    #: The method's own name, and that which the caller used.
    method: str
    method_alias: str
    #: Empty if the tolerances are to choose the order. One that is not asked for is infinite.
    orders: list[int]
    error_tol: float
    peak_tol: Array | None
    spec: NormSpec
    #: The columns of `initial_states`, or None if they were not given.
    starts: Array | None
    #: A name, or a system with the plant's formulas.
    guess: Any
    tol: float | None
    max_iter: int | None
    keep_stable: bool
    solver: str
    name: str | None
    progress: Progress
    mapper: Mapper


def reduced_system(plant: Plant, matrices: Matrices, request: Request) -> BilinearSS:
    """A reduced model with its name, and with the plant's signal names and provenance."""
    rom = BilinearSS._of(matrices, inputs=plant.input_labels, outputs=plant.output_labels)
    name_reduced(rom, plant, request)
    return rom


def name_reduced(rom: System, plant: Plant, request: Request) -> None:
    """Give a reduced model its name, and the plant's provenance."""
    made_name = plant.name + REDUCED
    rom.name = made_name if request.name is None else request.name
    rom._provenance = plant._provenance._replace(made_name=made_name, method=request.method_alias)
