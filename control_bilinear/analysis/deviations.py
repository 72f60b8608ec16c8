"""Remove a system's drift, by a change of origin to its steady state."""

import numpy as np

from .._linalg.factor import Factor
from ..errors import UnstableSystemError
from ..system.dynamics import Dynamics


def about_rest(dynamics: Dynamics, name: str = "sys") -> Dynamics:
    """The deviations from the steady state x_s at u = 0: column k of B gains N_k x_s."""
    if dynamics.drift is None:
        return dynamics
    try:
        rest = -Factor(dynamics.A).solve(dynamics.drift)
    except np.linalg.LinAlgError:
        raise UnstableSystemError(
            f"{name} has a drift and a pole at 0, so it has no single steady state at u = 0, and "
            f"the Gramians are those of the deviations from one. Use {name}.shifted(u0) for an "
            "input u0 at which it has one, or shifted(u0, x0) to pick one of many.",
            pole=0j,
        ) from None
    return dynamics._replace(B=dynamics.input_matrix(rest), drift=None)
