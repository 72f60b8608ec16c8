"""What a derived system remembers of the plant that it came from."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._linalg.matrices import Array

#: What `bilinear_reduce`, `shifted` and `carleman` add to a system's name.
REDUCED, SHIFTED, CARLEMAN = "$reduced", "$shifted", "$carleman"


class Provenance(NamedTuple):
    """The plant and the shift that a system derives from, kept by renaming, pickle and `save`."""

    #: The name that the original plant was built with.
    plant: str
    #: The plant's inputs and then its outputs where this system's are zero. It is empty for a
    #: system in the plant's own units, and a lone infinity for a shift of unknown size.
    shift: tuple[float, ...] = ()
    #: A reduced model's default name. Any other name was chosen by the caller.
    made_name: str | None = None
    #: The method that reduced it, under the name that the caller used.
    method: str | None = None

    @classmethod
    def of_old(cls, name: str) -> Provenance:
        """For a file or a pickle that has no provenance, whose name is the only record."""
        plant = name.replace(REDUCED, "").replace(SHIFTED, "")
        return cls(plant, (math.inf,) * (SHIFTED in name), name if name.endswith(REDUCED) else None)

    @classmethod
    def of_record(cls, stored: Any) -> Provenance:
        """From `_asdict`, after JSON has made a list of the shift."""
        return cls(**stored | {"shift": tuple(map(float, stored["shift"]))})

    def shifted(self, u0: Array, y0: Array) -> Provenance:
        """The provenance of the system in the deviations from u0 and y0."""
        shift = np.append(u0, y0) + (self.shift or 0)
        return Provenance(self.plant, tuple(shift.tolist()) if shift.any() else ())

    def is_shifted_from(self, other: Provenance) -> bool:
        """Whether both come from one plant, but count its signals from different points."""
        if self.plant != other.plant:
            return False
        if len(self.shift) != len(other.shift) or math.inf in self.shift + other.shift:
            return bool(self.shift) != bool(other.shift)
        return not np.allclose(self.shift, other.shift, rtol=1e-6, atol=0)
