"""Designs: sets of values for the parameters, the inputs that are constant within a run."""

from typing import NamedTuple

import numpy as np

from ..._linalg.matrices import EPS, Array
from ...fitting.scaling import InputScaling
from ...stability.points import corners
from ...system.bilinear import BilinearSS
from ...system.nonlinear import Plant

#: A range that ends where its term vanishes has endless decades; those below this share are left.
_LAST_DECADE = 1e-3
#: One design in so many is spread evenly, as the top decade holds most of the range.
_EVEN = 4
#: Values are drawn from this share beyond each end, and clipped, so that some lie on the faces.
_OVERHANG = 0.05


class Designs(NamedTuple):
    """Which coordinates are parameters, and how to spread their values."""

    columns: Array
    #: How far below its range each one's term vanishes, over the range's width; negative for above.
    gaps: Array

    def draw(self, rng: np.random.Generator, count: int, at_corners: int) -> Array:
        """Some corners, and then a Latin hypercube in the logarithm of the distance from zero."""
        ends = corners(len(self.columns))[1:]
        ends = np.vstack([ends[:2], rng.permutation(ends[2:])])[:at_corners]
        shape = count - len(ends), len(self.columns)
        even = (rng.random(shape).argsort(0) + rng.random(shape)) / max(shape[0], 1)
        even = np.clip((1 + 2 * _OVERHANG) * even - _OVERHANG, 0, 1)
        spread = abs(self.gaps) * np.expm1(even * np.log1p(1 / abs(self.gaps)))
        spread[_EVEN - 1 :: _EVEN] = even[_EVEN - 1 :: _EVEN]
        return np.vstack([ends, np.sign(self.gaps) * np.clip(2 * spread - 1, -1, 1)])


def find_designs(sys: Plant, scaling: InputScaling, columns: Array) -> Designs:
    """A conductivity vanishes at 0; a relative change of one where it cancels A's diagonal."""
    gaps = []
    for k in scaling.moving[columns]:
        zeros = np.zeros(1)
        if isinstance(sys, BilinearSS):
            slopes = sys.N[k].diagonal()
            zeros = np.append(-sys.A.diagonal()[slopes != 0] / slopes[slopes != 0], 0)
        places = (zeros - scaling.middle[k]) / scaling.half[k]
        place = min(places[abs(places) >= 1 - 4 * EPS], key=abs, default=-1 / EPS)
        gap = (abs(place) - 1) / 2
        gaps.append(-np.sign(place) * (gap if gap > 4 * EPS else _LAST_DECADE))
    return Designs(columns, np.array(gaps))
