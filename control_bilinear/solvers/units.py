"""A plant in units that suit given runs, whichever units it came in."""

import contextlib
from typing import NamedTuple

import numpy as np

from .._linalg.matrices import Array, is_symmetric
from ..system.dynamics import Dynamics
from .fixed_nodes import slowed_in_range
from .scaling import OFF_ROUND, StateScaling
from .sparse.inner_product import energy_product, is_irreducible, survey
from .sparse.pencil import Pencil
from .sparse.spectrum import Spectrum

#: The frequencies that runs show, times their duration: they have up to some thousand steps.
_FREQUENCIES = np.array([3, 60, 1200]) * OFF_ROUND
#: States are scaled only to gain this factor in rounding, as the given ones may have an energy.
_WORTHWHILE = 30
#: Above this order a plant is projected, and in its energy if it has one, which has no units.
_PROJECTED = 500


class Scaled(NamedTuple):
    """A plant and its starts in the states x / `states`, with the outputs y / `outputs`."""

    dynamics: Dynamics
    starts: Array
    states: Array
    outputs: Array


@np.errstate(all="ignore")
def well_scaled(plant: Dynamics, inputs: Array, starts: Array, duration: float = 0) -> Scaled:
    """The plant for runs with these rows of inputs and of starts; by default until it settles.

    All scales are powers of two, and so add no rounding. Fixed nodes are slowed.
    """
    assert plant.C is not None
    low, high, n = inputs.min(0), inputs.max(0), len(plant.B)
    half = ((high - low) / 2)[list(plant.inputs)]
    centred = plant.drift_as_input()._replace(A=plant.state_matrix((low + high) / 2))
    mass = slowed_in_range(plant, inputs, _FREQUENCIES[-1] / duration if duration else 0).mass
    with contextlib.closing(Pencil(centred._replace(mass=mass))) as pencil:
        is_slowed = mass is not plant.mass
        if n > _PROJECTED and not is_slowed and energy_product(pencil) and is_irreducible(pencil):
            return Scaled(plant, starts, np.ones(n), np.ones(len(plant.C)))
        if not duration:
            spectrum = Spectrum(pencil, 1.0)
            duration = _FREQUENCIES[-1] / spectrum.high if spectrum.singular else 1 / spectrum.low
        shifts = pencil.factor((_FREQUENCIES / duration).tolist())
        peaks = np.append(abs(inputs).max(0), 1)
        B = np.hstack([centred.B * peaks, mass.times(starts.T) / duration])
        on_N = half * np.sqrt(duration / _FREQUENCIES[1])
        p = survey(pencil, centred._replace(B=B, C=None), on_N, shifts)[0]
        outputs = _power_of_two(abs(plant.C) @ np.sqrt(p / p.max()))
        C = plant.C / outputs[:, None]
        p, q, N = survey(pencil, centred._replace(B=B, C=C), on_N, shifts)
        scaling = StateScaling(pencil.lumped(pencil.A), [pencil.lumped(N)])
    d = scaling.best(p, q, _WORTHWHILE)
    d = np.ones(n) if d is None else d
    rows, E = 1 / d, mass.E
    if E is not None:  # a symmetric E is an energy, unless a slowed node would dominate that
        rows = d if is_symmetric(E) and not is_slowed else 1 / _power_of_two(abs(E) @ d)
    return Scaled(plant._replace(C=C, mass=mass).scaled(rows, d), starts / d, d, outputs)


def _power_of_two(sizes: Array) -> Array:
    """The next power of two, or 1 for 0 and for what is not finite."""
    return np.ldexp(1.0, np.frexp(sizes)[1])
