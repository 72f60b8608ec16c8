"""Scaling of a plant's states and outputs to their magnitudes in simulation, whatever its units."""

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

#: The real shifts at which the state magnitudes are estimated, times the duration of a run. They
#: cover the frequencies that a run of up to some thousand time steps can show.
_SHIFTS_TIMES_DURATION = np.array([3, 60, 1200]) * OFF_ROUND
#: Factor by which scaling the states must lower the estimated rounding error to be applied. It is
#: large because the plant may be dissipative in its given coordinates, which scaling would spoil.
_MIN_SCALING_GAIN = 30
#: Order above which a plant is going to be projected. If it has an energy inner product, the
#: projection does not depend on the units of the states, so the plant needs no scaling.
_MAX_UNPROJECTED_STATES = 500


class Scaled(NamedTuple):
    """A plant and its initial states in the scaled variables x / `states` and y / `outputs`."""

    dynamics: Dynamics
    starts: Array
    states: Array
    outputs: Array


@np.errstate(all="ignore")
def well_scaled(plant: Dynamics, inputs: Array, starts: Array, duration: float = 0) -> Scaled:
    """Scale the plant for runs from the rows of `starts`, with inputs like the rows of `inputs`.

    `duration` is the length of a run; 0 means that runs last until the plant has settled. All
    scales are powers of two, and so add no rounding. The very fast poles of penalty nodes are also
    slowed down; see `fixed_nodes`.
    """
    assert plant.C is not None
    low, high, n = inputs.min(0), inputs.max(0), len(plant.B)
    half = ((high - low) / 2)[list(plant.inputs)]
    centred = plant.drift_as_input()._replace(A=plant.state_matrix((low + high) / 2))
    fastest = _SHIFTS_TIMES_DURATION[-1] / duration if duration else 0
    mass = slowed_in_range(plant, inputs, fastest).mass
    with contextlib.closing(Pencil(centred._replace(mass=mass))) as pencil:
        is_slowed, is_large = mass is not plant.mass, n > _MAX_UNPROJECTED_STATES
        if is_large and not is_slowed and energy_product(pencil) and is_irreducible(pencil):
            return Scaled(plant, starts, np.ones(n), np.ones(len(plant.C)))
        if not duration:
            spectrum = Spectrum(pencil, 1.0)
            duration = 1 / spectrum.low
            if spectrum.singular:
                duration = _SHIFTS_TIMES_DURATION[-1] / spectrum.high
        shifts = pencil.factor((_SHIFTS_TIMES_DURATION / duration).tolist())
        peaks = np.append(abs(inputs).max(0), 1)
        B = np.hstack([centred.B * peaks, mass.times(starts.T) / duration])
        on_N = half * np.sqrt(duration / _SHIFTS_TIMES_DURATION[1])
        p = survey(pencil, centred._replace(B=B, C=None), on_N, shifts)[0]
        outputs = _power_of_two(abs(plant.C) @ np.sqrt(p / p.max()))
        C = plant.C / outputs[:, None]
        p, q, N = survey(pencil, centred._replace(B=B, C=C), on_N, shifts)
        scaling = StateScaling(pencil.lumped(pencil.A), [pencil.lumped(N)])
    d = scaling.best(p, q, _MIN_SCALING_GAIN)
    d = np.ones(n) if d is None else d
    rows, E = 1 / d, mass.E
    # Scale the rows like the columns to keep a symmetric E symmetric, since it defines an energy.
    # If E is not symmetric, or a slowed node would dominate the energy, equilibrate the rows.
    if E is not None:
        rows = d if is_symmetric(E) and not is_slowed else 1 / _power_of_two(abs(E) @ d)
    return Scaled(plant._replace(C=C, mass=mass).scaled(rows, d), starts / d, d, outputs)


def _power_of_two(sizes: Array) -> Array:
    """The next power of two above each size, or 1 for a size that is 0 or not finite."""
    return np.ldexp(1.0, np.frexp(sizes)[1])
