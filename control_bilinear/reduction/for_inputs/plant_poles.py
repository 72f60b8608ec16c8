"""The poles of a bilinear plant over its input range, and the check that it does not blow up."""

import math
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from ..._linalg.matrices import Array, is_symmetric, snapped
from ...equation.spec import NormSpec
from ...errors import UnstableSystemError
from ...fitting.switching import UNSEEN
from ...intervals import TimeWindow
from ...solvers import prepare
from ...stability.cycle_search import cycle_near
from ...stability.cycles import Cycle
from ...stability.poles import PoleLimits, sample_points
from ...stepping.model import balanced, frozen
from ...system.bilinear import BilinearSS
from ...system.dynamics import Dynamics
from .probes import Probes
from .scenario import Scenario
from .source import BLOW_UP_FACTOR


class PlantPoles:
    """The plant's spectral abscissa at constant inputs, from the matrices F of its reference.

    A reduced model may be unstable only where the plant is. If F is a projection of the plant
    `original`, it can have spurious unstable poles, so these count only if `original` is unstable
    too.
    """

    def __init__(self, F: Array, scenario: Scenario, original: BilinearSS | None) -> None:
        self._F, self._region, self._highest = F, scenario.region, math.inf
        self._known: dict[bytes, float] = {}
        #: Of the sampled constant inputs, the one with the largest spectral abscissa.
        self.weakest = max(sample_points(self._region), key=self.abscissa)
        u = scenario.derived.unscaled(self._region.inputs_at(self.weakest))
        if original is not None and (
            self.abscissa(self.weakest) < 0 or _is_stable_at(original, u, scenario.horizon)
        ):
            self._highest = -1 / scenario.horizon
        self._horizon = scenario.horizon
        #: The upper limits on the real parts of a reduced model's poles, over the input range.
        self.limits = PoleLimits(self._region, self._horizon, self.abscissa)

    def grows_under(self, cycle: Cycle) -> bool:
        """Whether the plant grows under this periodic input, or under one found by refining it."""
        found = cycle_near(balanced(self._F)[0], self._region, cycle)
        return found is not None and found.rate * self._horizon > UNSEEN

    def abscissa(self, point: Array) -> float:
        """The largest real part of the poles, at a point of the region's bilinear coordinates."""
        return self.under(self._region.inputs_at(point))

    def under(self, v: Array) -> float:
        """The largest real part of the poles, at the constant model inputs v."""
        if (key := v[: len(self._F) - 1].tobytes()) not in self._known:
            A = frozen(self._F, v)
            poles = la.eigvalsh(A) if is_symmetric(A) else la.eigvals(A)
            self._known[key] = snapped(poles[np.argmax(poles.real)], abs(A).max()).real
        return self._known[key] if self._known[key] < 0 else min(self._known[key], self._highest)


def _is_stable_at(sys: BilinearSS, u: Array, horizon: float) -> bool:
    """Whether the unprojected plant, which may be large, is stable at the constant input u."""
    linear = Dynamics.of(sys)._replace(A=sys._matrices.state_matrix(u), N=(), inputs=())
    with prepare(linear, NormSpec(TimeWindow(0, horizon)), "auto") as prepared:
        return prepared.rightmost.real < 0


def refuse_growth(poles: PlantPoles, probes: Probes) -> None:
    """Raise if the plant grows too fast for a model to follow, or grows when it should settle."""
    scenario, held, point = probes.scenario, probes.plan.held, poles.weakest
    rate, u = poles.abscissa(point), scenario.scaling.unscaled(point)
    evidence = f"at u = {u} it has a pole at real part {rate:.3g}"
    if scenario.until_settled and rate * scenario.horizon > 1:
        raise UnstableSystemError(
            f"the plant itself blows up in the range {scenario.inputs}, so it never settles: "
            f"{evidence}. Narrow the range, or give a finite TimeWindow."
        )
    if rate * scenario.horizon <= math.log(BLOW_UP_FACTOR):
        # A run whose states are far larger than those of the others need not be unstable: its input
        # may just insulate the plant well. So the free response from that run's largest state is
        # tested for growth.
        X, plant = probes.states, probes.plant
        peaks = abs(X).max((0, 2))
        typical = np.median(peaks[peaks != 0] if peaks.any() else 0)
        if probes.is_finite and peaks.max() <= BLOW_UP_FACTOR * typical:
            return
        k = np.argmax(peaks, keepdims=True)
        starts = 0 * plant.starts + X[abs(X[:, k[0]]).max(1).argmax(), k] / peaks[k]
        free = held.some(k).respond(replace(plant, G=0 * plant.G, starts=starts))[0]
        if probes.is_finite and abs(free).max() <= math.sqrt(BLOW_UP_FACTOR):
            return
        evidence = "its response to some of these inputs grows a millionfold"
    raise UnstableSystemError(
        f"the plant itself blows up within {scenario.horizon:.4g} s in the range "
        f"{scenario.inputs}: {evidence}. Narrow the range, or shorten the window."
    )
