"""The centre: the state about which a plant with a drift or initial states is reduced."""

import contextlib

import numpy as np

from ..._linalg.factor import Factor
from ..._linalg.matrices import Array
from ...intervals import Interval, TimeWindow, is_finite_window
from ...solvers.deflation import Deflation
from ...solvers.scaling import OFF_ROUND
from ...system.dynamics import Dynamics

#: Largest ratio of the steady state's distance from the initial state to the distance that the
#: plant moves within the window. If a more distant steady state were the centre, x - centre would
#: be nearly constant, and a small relative error would say little about the motion.
_MAX_STEADY_DISTANCE_RATIO = 10


def find_centre(
    dynamics: Dynamics, starts: Array, interval: Interval
) -> tuple[Dynamics, Array, Array | None]:
    """Return a plant with the same outputs, the centre c, and the drift A c + drift left at c.

    The centre is the steady state at u = 0, and the remaining drift is then None. If there is no
    steady state, or a time window ends long before the plant nears it, the centre is a state near
    the mean of the initial states, which are the columns of `starts`. The returned plant differs
    from the given one only if poles at 0 were deflated.
    """
    start, steady = starts.mean(1), _steady_state(dynamics)
    if not is_finite_window(interval):
        # With no steady state, the solver will report the pole at 0.
        if steady is None:
            return dynamics, start, _rate(dynamics, start)
        return dynamics, steady, None
    assert isinstance(interval, TimeWindow)
    if steady is None and (deflation := Deflation(dynamics, starts)).remove(0):
        dynamics, steady = deflation.plant, _steady_state(deflation.plant)
    # Estimate how far the state moves within the window. For ω near 1 / (window's end), adding the
    # real part of (jω E - A)⁻¹ (A x + drift) to x takes the modes faster than ω to their steady
    # state, and leaves the slower modes where they are.
    motion = np.zeros(len(start))
    with contextlib.suppress(np.linalg.LinAlgError):
        factor = Factor(dynamics.pencil(1j * OFF_ROUND / interval.stop), check=False)
        motion = factor.solve(_rate(dynamics, start) + 0j)
    extent = max(abs(motion).max(), np.ptp(starts, axis=1).max())
    if steady is not None and abs(steady - start).max() <= _MAX_STEADY_DISTANCE_RATIO * extent:
        return dynamics, steady, None
    return dynamics, start + motion.real, _rate(dynamics, start + motion.real)


def _steady_state(dynamics: Dynamics) -> Array | None:
    try:
        factor = Factor(dynamics.A)
    except np.linalg.LinAlgError:
        return None
    return np.zeros(len(dynamics.B)) if dynamics.drift is None else -factor.solve(dynamics.drift)


def _rate(dynamics: Dynamics, x: Array) -> Array:
    """E x' at the state x, for u = 0."""
    return dynamics.A @ x + (0 if dynamics.drift is None else dynamics.drift)
