"""Measurement update and time update of a square-root extended Kalman filter.

The filter's state is z = (x, e): the model's state x, and the errors e of the uncertain inputs.
Each error decays, and is driven by white noise that keeps its variance constant. The covariance of
z is stored as a factor S of P = S S', so rounding cannot make P indefinite. `export.c_filter` has
the same algorithm in C.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .._linalg.matrices import Array, r_factor


class Equations(Protocol):
    """A discrete-time model, with Jacobians with respect to (state, uncertain inputs)."""

    def step(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The next state, and its Jacobian of shape (n, n + uncertain inputs)."""

    def output(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The outputs, and their Jacobian of shape (p, n + uncertain inputs)."""


class Estimate(NamedTuple):
    """The mean z of the filter's state, and a factor S of its covariance S S'."""

    z: Array
    S: Array


@dataclass(frozen=True)
class Recursion:
    """The filter's constants, and its updates, which run in the precision of these arrays."""

    #: The prior, before the first readings.
    start: Estimate
    #: The indices of the measured outputs.
    sensors: Array
    #: The standard deviation of each sensor's noise.
    noise: Array
    #: The indices of the uncertain inputs.
    uncertain: Array
    #: The lower and upper limits of the uncertain inputs, of shape (2, uncertain inputs).
    limits: Array
    #: The decay of the input errors in one step: e <- e - decay * e.
    decay: Array
    #: The standard deviation of the process noise that each entry of z receives in one step.
    excitation: Array
    #: The standard deviation that the model's reduction error adds to each output.
    model_error: Array

    @property
    def order(self) -> int:
        """The number of the model's states."""
        return len(self.start.z) - len(self.uncertain)

    def corrected(
        self, model: Equations, prior: Estimate, u: Array, readings: Array
    ) -> tuple[Estimate, Array]:
        """Measurement update by Potter's algorithm, one sensor at a time.

        A reading that is not finite is skipped. Returns the new estimate, and the *effective*
        inputs: the stated inputs u plus their estimated errors.
        """
        (z, effective), S = self._within_limits(prior.z, u), prior.S.copy()
        expected, slopes = model.output(z[: self.order], effective)
        change = np.zeros_like(z)
        for k, noise, reading in zip(self.sensors, self.noise, readings, strict=True):
            if np.isfinite(reading):
                phi = slopes[k] @ S
                variance = phi @ phi + noise**2
                gain = S @ phi / variance
                change += gain * (reading - expected[k] - slopes[k] @ change)
                S -= np.outer(gain / (1 + noise / np.sqrt(variance)), phi)
        z, effective = self._within_limits(z + change, u)
        return Estimate(z, S), effective

    def predicted(self, model: Equations, estimate: Estimate, effective: Array) -> Estimate:
        """Time update: the estimate one period later, with a lower triangular factor S."""
        (z, S), n = estimate, self.order
        x, slopes = model.step(z[:n], effective)
        moved = np.vstack([slopes @ S, S[n:] - self.decay * S[n:]])
        R = r_factor(np.vstack([np.diag(self.excitation), moved.T]))
        return Estimate(
            np.append(x, z[n:] - self.decay * z[n:]), R.T * np.copysign(1, R.diagonal())
        )

    def outputs(self, model: Equations, estimate: Estimate, effective: Array, u: Array) -> Array:
        """The estimated outputs, their standard deviations, and the estimated input errors."""
        y, slopes = model.output(estimate.z[: self.order], effective)
        deviations = np.sqrt(((slopes @ estimate.S) ** 2).sum(1) + self.model_error**2)
        return np.concatenate([y, deviations, (effective - u)[self.uncertain]])

    def _within_limits(self, z: Array, u: Array) -> tuple[Array, Array]:
        """Clip the errors in z so that each uncertain input plus its error stays in its range.

        Returns the clipped z, and the inputs u with those errors added.
        """
        stated, effective = u[self.uncertain].clip(*self.limits), u.copy()
        errors = z[self.order :].clip(*(self.limits - stated))
        effective[self.uncertain] = (stated + errors).clip(*self.limits)
        return np.append(z[: self.order], errors), effective
