"""The centre: the state about which a plant with a drift or initial states is reduced."""

import contextlib

import numpy as np

from ..._linalg.factor import Factor
from ..._linalg.matrices import Array
from ...intervals import Interval, TimeWindow, is_finite_window
from ...solvers.deflation import Deflation
from ...solvers.scaling import OFF_ROUND
from ...system.dynamics import Dynamics

#: About a steady state this many times farther off than the plant moves within the window, the
#: deviations would be mostly a constant, and the relative error would hide the motion.
_FAR = 10


def find_centre(
    dynamics: Dynamics, starts: Array, interval: Interval
) -> tuple[Dynamics, Array, Array | None]:
    """A plant with the same outputs, the centre, and the drift that is left there, if any.

    The centre is the steady state at u = 0, unless there is none or a window ends long before it.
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
    # The real part of (jω E - A)⁻¹ (A x + drift) moves only the modes faster than ω to rest.
    motion = np.zeros(len(start))
    with contextlib.suppress(np.linalg.LinAlgError):
        factor = Factor(dynamics.pencil(1j * OFF_ROUND / interval.stop), check=False)
        motion = factor.solve(_rate(dynamics, start) + 0j)
    extent = max(abs(motion).max(), np.ptp(starts, axis=1).max())
    if steady is not None and abs(steady - start).max() <= _FAR * extent:
        return dynamics, steady, None
    return dynamics, start + motion.real, _rate(dynamics, start + motion.real)


def _steady_state(dynamics: Dynamics) -> Array | None:
    try:
        factor = Factor(dynamics.A)
    except np.linalg.LinAlgError:
        return None
    return np.zeros(len(dynamics.B)) if dynamics.drift is None else -factor.solve(dynamics.drift)


def _rate(dynamics: Dynamics, x: Array) -> Array:
    return dynamics.A @ x + (0 if dynamics.drift is None else dynamics.drift)
