"""The error of a Kalman filter in single precision.

The filter's C code is emulated with float32 arrays, and compared with the filter in double
precision.
"""

import dataclasses

import numpy as np

from .._linalg.matrices import Array
from ..kalman.recursion import Equations, Estimate, Recursion
from ..kalman.system import KalmanFilter
from .exact_runs import RUNS_FROM_STEADY
from .trial import Trial, float_values

#: Number of test runs in which the two filters are compared.
RUNS = 3
#: Length of each test run, in sampling periods.
STEPS_PER_RUN = 700
#: Forward-difference step for the Jacobian with respect to an uncertain input, relative to the
#: width of that input's range.
_DIFFERENCE_STEP = 1e-6
#: An estimate is accepted if it differs from the exact filter's by at most 0.1% of the output's
#: span (largest minus smallest value).
_MAX_ERROR_IN_SPANS = 1e-3
#: An estimate is also accepted if it differs by at most a third of its current standard deviation,
#: which adds only 5% to its RMS error.
_MAX_ERROR_IN_STDS = 1 / 3


class _FixedStep:
    """The model's `Equations` as the C code evaluates them: the step of a `Trial`, in float32."""

    def __init__(self, sensor: KalmanFilter, trial: Trial) -> None:
        self._sys, self._exact, self._trial = sensor._model, sensor._equations, trial

    def _w(self, x: Array, v: Array) -> Array:
        """The vector w of the trial's `Frame` at the state x, for each row of inputs v."""
        w = self._trial.frame.vectors(v)
        w[:, : len(x)] = x - self._trial.frame.origin
        return w

    def step(self, x: Array, u: Array) -> tuple[Array, Array]:
        step, width, v = self._trial.step, self._trial.frame.width, float_values(self._sys, u[None])
        w = self._w(x, v)
        (change,) = step.changes(w)
        increments = _DIFFERENCE_STEP * np.ptp(self._trial.limits, axis=0)[self._exact.uncertain]
        dv = increments * self._exact.directions(u.astype(float))
        near = self._w(x, np.vstack([v, v + dv.T]))
        moves = (step.changes(near) @ near[:, :width, None])[..., 0]
        slopes = np.hstack(
            [np.eye(len(x)) + change[:, : len(x)], (moves[1:] - moves[0]).T / increments]
        )
        return x + change @ w[0, :width], slopes.astype(np.float32)

    def output(self, x: Array, u: Array) -> tuple[Array, Array]:
        (w,), trial = self._w(x, float_values(self._sys, u[None])), self._trial
        slopes = self._exact.output(x.astype(float), u.astype(float))[1]
        return trial.sensors @ w + trial.offset, slopes.astype(np.float32)


def checked_errors(sensor: KalmanFilter, trial: Trial) -> Array:
    """The largest error of each filter output in single precision.

    Raises a `ValueError` if the estimate of one of the model's outputs is not accurate enough.
    """
    p, (emulated, exact) = sensor._model.noutputs, _filter_runs(sensor, trial)
    misses = abs(emulated - exact)
    # Add the errors of the model's step alone, which the trial measured in far longer runs.
    misses[:, :p] += trial.errors
    stds = exact[:, p : 2 * p]
    allowed = np.maximum(_MAX_ERROR_IN_SPANS * trial.spans, _MAX_ERROR_IN_STDS * stds)
    errors = misses.max(0)
    for k in np.flatnonzero(~(misses[:, :p] <= allowed).all(0)):
        raise ValueError(
            f"in single precision, the estimate of {sensor.output_labels[k]} would be off by "
            f"{errors[k]:.2g}, in a span of {trial.spans[k]:.2g}. A float cannot resolve so small "
            "a noise beside the uncertainty; raise the sensors' noise, or use precision='double'."
        )
    return errors


def _filter_runs(sensor: KalmanFilter, trial: Trial) -> tuple[Array, Array]:
    """The outputs (samples, outputs) of the emulated filter, and those of the exact filter.

    The plant is the model itself, in those of the trial's runs that start at a steady state. The
    filters get its outputs with sensor noise, and uncertain inputs that are off by one standard
    deviation.
    """
    exact, rng, runs = sensor._recursion, np.random.default_rng(0), trial.runs
    arrays = {k: v for k, v in vars(exact).items() if k != "start"}
    floats = {k: v.astype(np.float32) for k, v in arrays.items() if v.dtype == float}
    start = Estimate(*(part.astype(np.float32) for part in exact.start))
    single, emulated, reference = dataclasses.replace(exact, start=start, **floats), [], []
    for run in np.arange(runs.y.shape[1])[RUNS_FROM_STEADY][:RUNS]:
        u = runs.u[runs.index[:STEPS_PER_RUN, run]]
        y = runs.y[:STEPS_PER_RUN, run][:, exact.sensors]
        u[:, exact.uncertain] += exact.start.S.diagonal()[exact.order :] * rng.choice([-1, 1])
        given = (
            u.clip(*trial.limits).astype(np.float32),
            (y + exact.noise * rng.normal(size=y.shape)).astype(np.float32),
        )
        emulated.append(_filtered(single, _FixedStep(sensor, trial), *given))
        inside = given[0].astype(float).clip(*trial.limits)
        reference.append(_filtered(exact, sensor._equations, inside, given[1].astype(float)))
    return np.vstack(emulated), np.vstack(reference)


def _filtered(recursion: Recursion, model: Equations, inputs: Array, readings: Array) -> Array:
    """Run a filter from its initial estimate, and return its outputs (samples, outputs)."""
    prior, outputs = recursion.start, []
    for u, reading in zip(inputs, readings, strict=True):
        estimate, effective = recursion.corrected(model, prior, u, reading)
        outputs.append(recursion.outputs(model, estimate, effective, u))
        prior = recursion.predicted(model, estimate, effective)
    return np.array(outputs)
