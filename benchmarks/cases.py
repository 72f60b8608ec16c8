"""Plants with their ranges of inputs, and test signals of shapes that no training run has."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import plants
import real_plants
import scipy.signal
import scipy.sparse as sp

import control_bilinear as cb


class Case(NamedTuple):
    plant: cb.BilinearSS
    inputs: cb.InputRange
    horizon: float
    order: int | None = None
    start: np.ndarray | None = None

    def reduce(self, order=None, method="optimal", **keywords):
        order = None if keywords.keys() & {"error_tol", "peak_tol"} else order or self.order
        keywords = {"inputs": self.inputs, "initial_states": self.start} | keywords
        return cb.bilinear_reduce(
            self.plant, order, method, cb.TimeWindow(0, self.horizon), **keywords
        )

    def scaled(self, v):
        """Signals (inputs, runs, times) from [-1, 1] to the range; a parameter keeps one value."""
        m = self.plant.ninputs
        low, high = (
            np.full(m, limit)[:, None, None] for limit in (self.inputs.low, self.inputs.high)
        )
        is_parameter = np.full(m, self.inputs.bandwidth == 0 or np.equal(self.inputs.bandwidth, 0))
        v = np.where(is_parameter[:, None, None], v[:, :, v.shape[2] // 3, None], v)
        return low + (high - low) * (v + 1) / 2

    def test_signals(self, seed=1, runs=18, samples=601):
        """Sines, triangles, chirps, squares, sawteeth and ramps: (times, inputs)."""
        rng, s = np.random.default_rng(seed), np.linspace(0, 1, samples)
        v = np.empty((self.plant.ninputs, runs, samples))
        for k, run in np.ndindex(v.shape[:2]):
            turns, phase = np.exp(rng.uniform(0, np.log(15))), rng.uniform(0, 2 * np.pi)
            angle = 2 * np.pi * turns * s + phase
            v[k, run] = (
                np.sin(angle),
                scipy.signal.sawtooth(angle, 0.5),
                np.sin(2 * np.pi * turns * s**2 + phase),
                scipy.signal.square(angle, rng.uniform(0.2, 0.8)),
                scipy.signal.sawtooth(angle),
                np.clip(rng.choice([-2, 2]) * (s - 0.5) * rng.uniform(1, 3), -1, 1),
            )[(run + k) % 6]
        return s * self.horizon, self.scaled(v)

    def outputs(self, sys, t, u, rtol=1e-7):
        start = 0 if self.start is None else self.start
        if sys is not self.plant and self.start is not None:
            start = sys.reduction.project(start)
        return cb.forced_response(sys, t, u, start, rtol=rtol, squeeze=False).outputs

    def abscissa(self, sys, points=400):
        """The largest real part of a pole, over many corners and other constant inputs."""
        v = np.random.default_rng(2).uniform(-3, 3, (sys.ninputs, points, 1))
        v[:, points // 2 :] /= 3
        u = self.scaled(np.clip(v, -1, 1))[:, :, 0]
        return np.linalg.eigvals(sys.A + np.tensordot(u.T, np.array(sys.N), 1)).real.max()

    def switching_peak(self, sys, horizons=100):
        """The largest output in long runs that jump among the corners, slowly and fast."""
        rng, t = np.random.default_rng(3), np.linspace(0, horizons * self.horizon, 5001)
        jumps = [
            np.cumsum(rng.random((sys.ninputs, len(t))) < p, axis=1) for p in (0.02, 0.15, 0.7)
        ]
        u = self.scaled(np.stack([(-1.0) ** count for count in jumps], axis=1))
        try:
            return abs(self.outputs(sys, t, u, 1e-3)).max()
        except cb.UnstableSystemError:
            return np.inf


def simulated_error(exact, outputs):
    """The largest over the outputs of ‖y - ỹ‖ / ‖y - mean(y)‖."""
    y, ours = (np.reshape(values, (len(exact), -1)) for values in (exact, outputs))
    return max(np.linalg.norm(y - ours, axis=1) / np.linalg.norm(y - y.mean(1)[:, None], axis=1))


def variable_flow(k):
    """A convection model whose second input raises the speed of the flow."""
    slow, fast = plants.convection(k, 10), plants.convection(k, 50)
    B = np.column_stack([slow.B, 0 * slow.B])
    return cb.BilinearSS(slow.A, [slow.N[0], fast.A - slow.A], B, slow.C)


def uncertain_plate(k):
    """The heat model with the conductivity of each half as a parameter."""
    heat = cb.models.heat(k)
    half = sp.diags_array(1.0 * (np.arange(k * k) % k < k // 2))
    N = [heat.N[0], half @ heat.A, heat.A - half @ heat.A]
    return cb.BilinearSS(heat.A, N, np.pad(heat.B, ((0, 0), (0, 2))), heat.C)


def _plate(nodes, order):
    plate = real_plants.cooling_plate(nodes)
    return Case(plate.plant, plate.inputs, plate.horizon, order, plate.start)


def _damper():
    return real_plants.variable_damper()


R, models = cb.InputRange, cb.models
#: Each is built when it is called. Without the public models, the rail's plant is None.
CASES = {
    "heat": lambda: Case(models.heat(12), R(-30, 0), 0.4, 4),
    "RC ladder": lambda: Case(models.rc_ladder(10), R(0, 1), 3, 4),
    "Burgers": lambda: Case(models.burgers(8), R(0, 0.3), 5, 4),
    "variable flow": lambda: Case(variable_flow(10), R([-30, 0], [0, 1]), 0.3, 5),
    "skewed mass": lambda: Case(plants.nonsymmetric_mass(9), R(-40, 0), 0.3, 4),
    "spring chain": lambda: Case(plants.spring_chain(15), R(-2, 2), 150, 8),
    "random": lambda: Case(plants.random_plant(30, 3, 2, mass=True), R(-0.5, 1), 15, 8),
    "power system": lambda: Case(models.power_system(), R(-0.1, 0.2), 60, 10),
    "boost": lambda: Case(models.boost(), R(0.2, 0.8), 0.08, 4),
    "Fokker-Planck": lambda: Case(
        models.fokker_planck(40), R(-1, 1), 20, 4, models.stationary_density(40)
    ),
    "two parameters": lambda: Case(
        uncertain_plate(10), R([-30, -0.5, -0.5], [0, 1, 1], bandwidth=[None, 0, 0]), 0.4, 6
    ),
    "variable damper": lambda: Case(_damper(), R([0, -1], [400, 1]), 10, 8),
    "cooling plate": lambda: _plate(300, 6),
    "rail": lambda: Case(plants.rail(109, 1000), R(0, 1), 3000, 14),
}


def public_cases():
    """The large public models, each with the highest order that should meet 1%."""
    if not (folder := os.environ.get("CONTROL_BILINEAR_DATA")):
        return {}
    anemometer, thermal = (
        cb.load(Path(folder, name)) for name in ("anemometer_29008.mat", "thermal_4257.mat")
    )
    return {
        "anemometer": Case(anemometer, R(0, 1), 0.05, 16),
        "thermal": Case(thermal, R([0, -0.9, -0.9, -0.9], [1, 9, 9, 9]), 2, 30),
        "rail": Case(plants.rail(5177, 1000), R(0, 1), 3000),
    }
