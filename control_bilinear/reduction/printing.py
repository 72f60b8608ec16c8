"""The text that describes reduced models: a report's table, and the labels in plots and tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._linalg.matrices import Array
from ..intervals import describe
from ..system.bilinear import BilinearSS

#: A `ReductionReport`. Its module imports this one, so the class cannot be named here.
Report = Any
#: A row of the table: the name of a figure, and its text.
Row = tuple[str, str]

#: Two held-out errors count as equal if their ratio is below this, as such errors scatter.
EQUAL_ERROR_RATIO = 1.1
#: Largest number of outputs whose peak errors get a row each, so that the table fits on a screen.
_MAX_PEAK_ROWS = 12
#: Largest number of sample indices that the rows "ignored samples" and "gaps" spell out.
_MAX_LISTED_SAMPLES = 6
_CARLEMAN = (
    "a Carleman approximation: all figures are against that, not the nonlinear plant. For those, "
    "give the nlsys itself to bilinear_reduce, with inputs"
)
_SWITCHING = {
    True: "True, proved for any input in the range",
    False: "False: it grows under an input in the range",
    None: "unknown: neither a proof nor a growing input was found",
}


def report_text(report: Report) -> str:
    """The report's table as plain text, in two aligned columns."""
    rows = report_rows(report)
    width = max(len(name) for name, _ in rows) + 2
    return "\n".join(name.ljust(width) + value for name, value in rows)


def report_rows(report: Report) -> list[Row]:
    """The rows of the report's table. A field that is None gets no row."""
    is_fit = report.method == "fit"
    stage = ", in the last stage"
    if report.iterations == 0 and report.converged:
        stage += ", which could not improve on its initial guess"
    runs = "in unseen samples" if is_fit else "on average over test runs"
    linear = _figure(report.linear_error, 3, " for a linear model of this order")
    if linear and report.linear_error <= EQUAL_ERROR_RATIO * (report.simulated_error or 0):
        linear += ", which does as well"
    rows = {
        "method": report.method,
        "states": None if report.V is None else "{} -> {}".format(*report.V.shape),
        "plant": report.from_carleman and _CARLEMAN,
        "interval": None if is_fit else describe(report.interval),
        "terms": report.terms,
        "input scale": report.input_scale,
        "inputs": report.inputs
        and f"{report.inputs}{', as recorded' * bool(report.from_recordings)}",
        "horizon": report.horizon and f"{report.horizon:.4g} s",
        "simulated error": _figure(
            report.simulated_error, 3, f" of the output's variation, {runs}"
        ),
        "linear error": linear,
        "spread": _figure(report.spread, 3, " between models that fit the data alike"),
        "ignored samples": _listed(report.ignored_samples, "as outliers, or at a sensor's limit"),
        "gaps": _listed(report.gaps, "at which a run was split"),
        "hold": report.hold,
        "worst design": report.worst_design
        and ", ".join(f"{name} = {value:.4g}" for name, value in report.worst_design.items()),
        "H2 error": _figure(report.error, 6),
        "relative error": _figure(report.relative_error, 3, " of the plant's H2 norm"),
        "converged": report.converged,
        "iterations": _figure(report.iterations, 9, stage),
        "stable": f"{report.stable}, at the margin" if report.at_margin else report.stable,
        "stable in range": report.stable_in_range and "True, at each constant input tried",
        "stable switching": report.output_labels and _SWITCHING[report.stable_switching],
        "optimality": report.optimality
        and "  ".join(f"{k} {v:.1e}" for k, v in report.optimality._asdict().items()),
    }
    return _peak_rows(report) + [(k, str(v)) for k, v in rows.items() if v is not None]


def _figure(value: float | None, digits: int, meaning: str = "") -> str | None:
    return None if value is None else f"{value:.{digits}g}{meaning}"


def _peak_rows(report: Report) -> list[Row]:
    """A row for each of the largest peak errors, and a last row that says what a peak error is."""
    if (peaks := report.peak_errors) is None:
        return []
    rows, steady = [], report.steady_errors
    for k in np.sort(np.argsort(-peaks, kind="stable")[:_MAX_PEAK_ROWS]):
        name = report.output_labels[k] if report.output_labels else f"y[{k}]"
        settled = "" if steady is None else f", and {steady[k]:.3g} in steady state"
        rows.append((f"peak error in {name}", f"{peaks[k]:.3g}{settled}"))
    some = f"; the largest {len(rows)} of {len(peaks)}" * (len(rows) < len(peaks))
    kind = "the largest in the data" if report.method == "fit" else "the worst found"
    return [*rows, ("", f"in the outputs' units; {kind}, not a bound{some}")]


def _listed(indices: tuple[Array, ...] | None, meaning: str) -> str | None:
    """The number of samples in `indices`, which has an array for each run, and the first few.

    Returns None if there are no samples.
    """
    if not indices or not (count := sum(map(len, indices))):
        return None
    places = [
        f"{sample}" + f" of run {run}" * (len(indices) > 1)
        for run, samples in enumerate(indices)
        for sample in samples[:_MAX_LISTED_SAMPLES]
    ]
    more = ", ..." * (count > _MAX_LISTED_SAMPLES)
    return f"{count}, {meaning}: {', '.join(places[:_MAX_LISTED_SAMPLES])}{more}"


def describe_models(models: Sequence[BilinearSS]) -> list[str]:
    """A distinct label for each model: the name that the user gave it, or else its method."""
    intervals = {model.reduction.interval for model in models if model.reduction}
    labels = []
    for model in models:
        report, label = model.reduction, model.name
        if report is not None and label == model._provenance.made_name:
            label = model._provenance.method or report.method
            label += f" on {describe(report.interval)}" * (len(intervals) > 1)
        labels.append(f"{label}, order {model.nstates}")
    return [
        f"{label} ({k + 1})" if labels.count(label) > 1 else label for k, label in enumerate(labels)
    ]
