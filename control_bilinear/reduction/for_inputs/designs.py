"""Sampling of parameters, which are inputs that stay constant within a run.

A design is one set of values for all parameters.
"""

from typing import NamedTuple

import numpy as np

from ..._linalg.matrices import EPS, Array
from ...fitting.scaling import InputScaling
from ...stability.points import corners
from ...system.bilinear import BilinearSS
from ...system.nonlinear import Plant

#: Substitute for a `Designs.gaps` entry of 0. A range that ends where the parameter's term vanishes
#: spans infinitely many decades, of which only the top three are sampled logarithmically.
_GAP_AT_ZERO = 1e-3
#: Every fourth design is sampled uniformly instead of logarithmically, because the top decade
#: covers most of the range.
_DESIGNS_PER_UNIFORM_DESIGN = 4
#: Distance by which samples may fall outside [0, 1] before they are clipped, so that some designs
#: lie on the faces of the parameter box.
_SAMPLING_OVERHANG = 0.05


class Designs(NamedTuple):
    """Which scaled inputs are parameters (`columns`), and how their values are sampled."""

    columns: Array
    #: For each parameter, the distance from its range to the value at which its term vanishes (such
    #: as a conductivity of 0), divided by the range's width. Positive if that value is below the
    #: range, and negative if it is above.
    gaps: Array

    def draw(self, rng: np.random.Generator, count: int, at_corners: int) -> Array:
        """Random designs (count, parameters) in [-1, 1].

        Up to `at_corners` of them are corners of the range. The others form a Latin hypercube in
        the logarithm of each parameter's distance from the value at which its term vanishes.
        """
        ends = corners(len(self.columns))[1:]
        ends = np.vstack([ends[:2], rng.permutation(ends[2:])])[:at_corners]
        shape = count - len(ends), len(self.columns)
        even = (rng.random(shape).argsort(0) + rng.random(shape)) / max(shape[0], 1)
        even = np.clip((1 + 2 * _SAMPLING_OVERHANG) * even - _SAMPLING_OVERHANG, 0, 1)
        spread = abs(self.gaps) * np.expm1(even * np.log1p(1 / abs(self.gaps)))
        uniform = slice(_DESIGNS_PER_UNIFORM_DESIGN - 1, None, _DESIGNS_PER_UNIFORM_DESIGN)
        spread[uniform] = even[uniform]
        return np.vstack([ends, np.sign(self.gaps) * np.clip(2 * spread - 1, -1, 1)])


def find_designs(sys: Plant, scaling: InputScaling, columns: Array) -> Designs:
    """The `Designs` for the parameters `columns`, from where each parameter's term vanishes.

    That is at 0 for an absolute coefficient such as a conductivity. For a relative change of a
    coefficient, it is where u_k N_k cancels a diagonal entry of A. The nearest such value that is
    not inside the range is used.
    """
    gaps = []
    for k in scaling.moving[columns]:
        zeros = np.zeros(1)
        if isinstance(sys, BilinearSS):
            slopes = sys.N[k].diagonal()
            zeros = np.append(-sys.A.diagonal()[slopes != 0] / slopes[slopes != 0], 0)
        places = (zeros - scaling.middle[k]) / scaling.half[k]
        place = min(places[abs(places) >= 1 - 4 * EPS], key=abs, default=-1 / EPS)
        gap = (abs(place) - 1) / 2
        gaps.append(-np.sign(place) * (gap if gap > 4 * EPS else _GAP_AT_ZERO))
    return Designs(columns, np.array(gaps))
