"""The signal v(u(t)) that results when an input signal u(t) passes through formulas."""

import numpy as np

from .._arguments.signals import Function, Samples, Signal, scattered_times
from .._linalg.matrices import Array
from .input_map import InputMap

#: Number of times between the samples at which v is evaluated to estimate its range.
_RANGE_PROBES = 256


def through(formulas: InputMap, signal: Signal) -> Signal:
    """The signal v(u(t)) for the input `signal` u(t).

    A piecewise linear signal (`Samples`) stays piecewise linear if all formulas are affine in the
    inputs that vary. Otherwise the formulas are checked to be finite between the samples, and their
    peaks there are marked for the integrator.
    """
    if not isinstance(signal, Samples):
        return Curved(formulas, signal, np.zeros(0))
    samples, places = signal.samples, []
    if (affine := formulas.affine(np.ptp(samples, axis=0) > 0)).all():
        return Samples(signal.times, formulas.values(samples))
    for k in np.flatnonzero(~affine):
        formulas.formulas[k].check_path(samples)
        places.append(formulas.formulas[k].hidden_peaks(samples))
    return Curved(formulas, signal, np.unique(np.concatenate(places)))


class Curved(Function):
    """The signal v(u(t)), evaluated for whole arrays of times at once.

    `marks` are the positions of peaks that an integrator's step could miss, as fractional sample
    indices.
    """

    def __init__(self, formulas: InputMap, signal: Signal, marks: Array) -> None:
        self._formulas, self._signal = formulas, signal
        self.times, self.samples = signal.times, formulas.values(signal.samples)
        self.marks = marks
        places = np.append(marks, scattered_times(np.arange(len(self.times)), _RANGE_PROBES))
        between = self.within(places.astype(int), places[:, None] % 1)[:, 0]
        self.extremes = np.vstack([formulas.values(signal.extremes), between])

    def within(self, index: Array, fractions: Array) -> Array:
        u = self._signal.within(index, fractions)
        if isinstance(self._signal, Samples):
            # Rounding in the interpolation could take u just outside a formula's domain.
            first, last = self._signal.samples[index, None], self._signal.samples[index + 1, None]
            u = np.clip(u, np.minimum(first, last), np.maximum(first, last))
        return self._formulas.values(u)

    def with_one(self) -> "Curved":
        formulas = self._formulas
        return Curved(InputMap((*formulas.texts, "(1)"), formulas.names), self._signal, self.marks)
