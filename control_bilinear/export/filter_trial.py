"""The error of a filter in single precision: an emulation of its C, beside the exact filter."""

import dataclasses

import numpy as np

from .._linalg.matrices import Array
from ..kalman.recursion import Equations, Estimate, Recursion
from ..kalman.system import KalmanFilter
from .exact_runs import FROM_STEADY
from .trial import Trial, float_values

#: The runs, and the steps of each.
RUNS, STEPS = 3, 700
#: The step of a difference in the bilinear inputs, as a fraction of the uncertain input's range.
_NUDGE = 1e-6
_MAX_ERROR_IN_SPANS = 1e-3
_MAX_ERROR_IN_STDS = 1 / 3


class _FixedStep:
    """The step and the outputs of a `Trial`, in single precision, as `Equations`."""

    def __init__(self, sensor: KalmanFilter, trial: Trial) -> None:
        self._sys, self._exact, self._trial = sensor._model, sensor._equations, trial

    def _w(self, x: Array, v: Array) -> Array:
        w = self._trial.frame.vectors(v)
        w[:, : len(x)] = x - self._trial.frame.origin
        return w

    def step(self, x: Array, u: Array) -> tuple[Array, Array]:
        step, width, v = self._trial.step, self._trial.frame.width, float_values(self._sys, u[None])
        w = self._w(x, v)
        (change,) = step.changes(w)
        nudges = _NUDGE * np.ptp(self._trial.limits, axis=0)[self._exact.uncertain, None]
        near = self._w(x, np.vstack([v, v + nudges * self._exact.directions(u.astype(float)).T]))
        moves = (step.changes(near) @ near[:, :width, None])[..., 0]
        slopes = np.hstack(
            [np.eye(len(x)) + change[:, : len(x)], ((moves[1:] - moves[0]) / nudges).T]
        )
        return x + change @ w[0, :width], slopes.astype(np.float32)

    def output(self, x: Array, u: Array) -> tuple[Array, Array]:
        (w,), trial = self._w(x, float_values(self._sys, u[None])), self._trial
        slopes = self._exact.output(x.astype(float), u.astype(float))[1]
        return trial.sensors @ w + trial.offset, slopes.astype(np.float32)


def checked_errors(sensor: KalmanFilter, trial: Trial) -> Array:
    p, (ours, exact) = sensor._model.noutputs, _filter_runs(sensor, trial)
    misses = abs(ours - exact)
    misses[:, :p] += trial.errors  # which were found in far longer runs
    allowed = np.maximum(
        _MAX_ERROR_IN_SPANS * trial.spans, _MAX_ERROR_IN_STDS * exact[:, p : 2 * p]
    )
    errors = misses.max(0)
    for k in np.flatnonzero(~(misses[:, :p] <= allowed).all(0)):
        raise ValueError(
            f"in single precision, the estimate of {sensor.output_labels[k]} would be off by "
            f"{errors[k]:.2g}, in a span of {trial.spans[k]:.2g}. A float cannot resolve so small "
            "a noise beside the uncertainty; raise the sensors' noise, or use precision='double'."
        )
    return errors


def _filter_runs(sensor: KalmanFilter, trial: Trial) -> tuple[Array, Array]:
    """The outputs (samples, outputs) of the emulated filter and of the exact one.

    The runs have errors in their inputs, and noise. The plant is the model itself, in those of the
    trial's runs that begin at steady states.
    """
    exact, rng, runs = sensor._recursion, np.random.default_rng(0), trial.runs
    arrays = {k: v for k, v in vars(exact).items() if k != "start"}
    floats = {k: v.astype(np.float32) for k, v in arrays.items() if v.dtype == float}
    start = Estimate(*(part.astype(np.float32) for part in exact.start))
    single, ours, theirs = dataclasses.replace(exact, start=start, **floats), [], []
    for run in np.arange(runs.y.shape[1])[FROM_STEADY][:RUNS]:
        u, y = runs.u[runs.index[:STEPS, run]], runs.y[:STEPS, run][:, exact.sensors]
        u[:, exact.uncertain] += exact.start.S.diagonal()[exact.order :] * rng.choice([-1, 1])
        given = (
            u.clip(*trial.limits).astype(np.float32),
            (y + exact.noise * rng.normal(size=y.shape)).astype(np.float32),
        )
        ours.append(_filtered(single, _FixedStep(sensor, trial), *given))
        inside = given[0].astype(float).clip(*trial.limits)
        theirs.append(_filtered(exact, sensor._equations, inside, given[1].astype(float)))
    return np.vstack(ours), np.vstack(theirs)


def _filtered(recursion: Recursion, model: Equations, inputs: Array, readings: Array) -> Array:
    prior, outputs = recursion.start, []
    for u, reading in zip(inputs, readings, strict=True):
        estimate, effective = recursion.corrected(model, prior, u, reading)
        outputs.append(recursion.outputs(model, estimate, effective, u))
        prior = recursion.predicted(model, estimate, effective)
    return np.array(outputs)
