"""The record of which plant, and which operating point, a derived system comes from."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._linalg.matrices import Array

#: The suffixes that `bilinear_reduce`, `shifted` and `carleman` append to a system's name.
REDUCED, SHIFTED, CARLEMAN = "$reduced", "$shifted", "$carleman"


class Provenance(NamedTuple):
    """The origin of a derived system. It survives renaming, pickling and `save`."""

    #: The name that the original plant was built with.
    plant: str
    #: The operating point (u0, y0), concatenated, from which this system measures the plant's
    #: signals. It is () if the system is not shifted, and (inf,) if the shift is unknown.
    shift: tuple[float, ...] = ()
    #: The default name that a reduced model was given. If the model's name differs, the user chose
    #: it.
    made_name: str | None = None
    #: The reduction method, spelled as in the user's call.
    method: str | None = None

    @classmethod
    def of_old(cls, name: str) -> Provenance:
        """Infer the provenance from a system's name, for old files and pickles that store none."""
        plant = name.replace(REDUCED, "").replace(SHIFTED, "")
        return cls(plant, (math.inf,) * (SHIFTED in name), name if name.endswith(REDUCED) else None)

    @classmethod
    def of_record(cls, stored: Any) -> Provenance:
        """Rebuild a provenance from the fields of a saved file, where JSON made `shift` a list."""
        return cls(**stored | {"shift": tuple(map(float, stored["shift"]))})

    def shifted(self, u0: Array, y0: Array) -> Provenance:
        """The provenance after a further shift, to the signals u - u0 and y - y0."""
        shift = np.append(u0, y0) + (self.shift or 0)
        return Provenance(self.plant, tuple(shift.tolist()) if shift.any() else ())

    def is_shifted_from(self, other: Provenance) -> bool:
        """Whether both systems come from the same plant, but about different operating points."""
        if self.plant != other.plant:
            return False
        if len(self.shift) != len(other.shift) or math.inf in self.shift + other.shift:
            return bool(self.shift) != bool(other.shift)
        return not np.allclose(self.shift, other.shift, rtol=1e-6, atol=0)
