"""The filter's two steps, in square-root form. `export.c_filter` has the same in C.

The state is z = (x, e): the model's, and the errors of the uncertain inputs. Each error decays, and
gets the noise that keeps its variance. Their covariance is S S', which rounding cannot make
indefinite.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .._linalg.matrices import Array, r_factor


class Equations(Protocol):
    """A sampled model. Its slopes are in the state, and then in the uncertain inputs."""

    def step(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The next state, and its slopes."""

    def output(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The outputs, and their slopes."""


class Estimate(NamedTuple):
    """The mean z, and the factor S of its covariance."""

    z: Array
    S: Array


@dataclass(frozen=True)
class Recursion:
    """The filter's constants. It computes in their precision."""

    start: Estimate
    #: The indices of the measured outputs, and the standard deviations of their noise.
    sensors: Array
    noise: Array
    #: The indices of the uncertain inputs, and their lower and upper limits.
    uncertain: Array
    limits: Array
    #: The fraction that each error loses in a step, and the deviation of what each of z gains.
    decay: Array
    excitation: Array
    #: The standard deviation that the model's own error adds to each output.
    model_error: Array

    @property
    def order(self) -> int:
        """The number of the model's states."""
        return len(self.start.z) - len(self.uncertain)

    def corrected(
        self, model: Equations, prior: Estimate, u: Array, readings: Array
    ) -> tuple[Estimate, Array]:
        """The estimate after the readings, by Potter's update; and the inputs with their errors."""
        (z, effective), S = self._within_limits(prior.z, u), prior.S.copy()
        expected, slopes = model.output(z[: self.order], effective)
        change = np.zeros_like(z)
        for k, noise, reading in zip(self.sensors, self.noise, readings, strict=True):
            if np.isfinite(reading):
                seen = slopes[k] @ S
                variance = seen @ seen + noise**2
                gain = S @ seen / variance
                change += gain * (reading - expected[k] - slopes[k] @ change)
                S -= np.outer(gain / (1 + noise / np.sqrt(variance)), seen)
        z, effective = self._within_limits(z + change, u)
        return Estimate(z, S), effective

    def predicted(self, model: Equations, estimate: Estimate, effective: Array) -> Estimate:
        """The estimate one period later. Its S is lower triangular."""
        (z, S), n = estimate, self.order
        x, slopes = model.step(z[:n], effective)
        moved = np.vstack([slopes @ S, S[n:] - self.decay * S[n:]])
        R = r_factor(np.vstack([np.diag(self.excitation), moved.T]))
        return Estimate(
            np.append(x, z[n:] - self.decay * z[n:]), R.T * np.copysign(1, R.diagonal())
        )

    def outputs(self, model: Equations, estimate: Estimate, effective: Array, u: Array) -> Array:
        """The model's outputs, their standard deviations, and the errors of the inputs."""
        y, slopes = model.output(estimate.z[: self.order], effective)
        deviations = np.sqrt(((slopes @ estimate.S) ** 2).sum(1) + self.model_error**2)
        return np.concatenate([y, deviations, (effective - u)[self.uncertain]])

    def _within_limits(self, z: Array, u: Array) -> tuple[Array, Array]:
        """z with errors that keep each uncertain input in its range, and the inputs with them."""
        stated, effective = u[self.uncertain].clip(*self.limits), u.copy()
        errors = z[self.order :].clip(*(self.limits - stated))
        effective[self.uncertain] = (stated + errors).clip(*self.limits)
        return np.append(z[: self.order], errors), effective
