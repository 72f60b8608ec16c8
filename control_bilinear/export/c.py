"""Export of a model's zero-order-hold step, or of its filter, as a pair of C files."""

from typing import Any

import numpy as np

from ..errors import warn
from ..input_range import InputRange
from ..io.atomic import as_path, write_files
from ..kalman.system import KalmanFilter
from ..system.convert import as_system
from .c_double import double_fields
from .c_filter import check_filter_options, filter_fields
from .c_model import c_files
from .c_single import single_fields
from .stem import checked_stem
from .trial import Trial
from .validity import warn_of_window


def export_c(
    sys: Any,
    path: Any,
    Ts: float,
    *,
    precision: str = "double",
    inputs: InputRange | None = None,
    jacobians: bool = False,
) -> None:
    """Write a model or a Kalman filter as C99, to run it in real time.

    The files ``NAME.c`` and ``NAME.h`` offer::

        void NAME_reset(double *x);
        void NAME_step(double *x, const double *u);
        void NAME_output(const double *x, const double *u, double *y);

    ``reset`` sets x to the first initial state that the model was reduced for, or else to zero.
    ``step`` and ``output`` are those of ``sys.sample(Ts)``, in the states of `sys`. The functions
    allocate nothing, need only libm, and can be called from C++. The header lists the signals, and
    the work of a step. For a filter, u, y and x are the filter's inputs, outputs and state.

    Parameters
    ----------
    sys : BilinearSS, MappedSS, StateSpace, or the result of `kalman_filter`
        A continuous-time model with at most 150 states, or 64 in single precision; or its filter.
    path : str or Path
        ``NAME.c``, ``NAME.h`` or ``NAME``, where NAME is a C identifier. A failed write leaves
        the old files, and files from two different exports do not compile together.
    Ts : float or timedelta
        The sampling period. For a filter, it must be the period that the filter was made for.
    precision : {'double', 'single'}
        ``'single'`` uses ``float`` throughout, in a step with a fixed amount of work, whose
        measured error is in the header. The functions clamp the inputs to their range. The step
        returns 0; or 1 after clamping; or 2, with x unchanged, for an input that is not finite.
        Where rounding would make a state drift or stop, x also holds the states' remainders, so
        give it ``NAME_NSTATES`` entries.
    inputs : InputRange, optional
        The range for single precision; by default that of ``sys.reduction``.
    jacobians : bool
        Whether to add ``NAME_jacobians(x, u, A, B)``: the derivatives of the next state, by rows.

    Raises
    ------
    ValueError
        If no step in single precision keeps each output within 1e-4 of its span, and within 1e-3
        of that span in a steady state.

    Warns
    -----
    BilinearWarning
        If NAME is that of a system header, or is reserved by C, C++ or Windows; or if the
        model was made for a window, and its steady error is more than twice its peak error.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cb.export_c(cb.models.boost(2), pathlib.Path(folder, "converter.c"), 1e-4)
    ...     sorted(file.name for file in pathlib.Path(folder).iterdir())
    ['converter.c', 'converter.h']
    """
    path, jacobians = as_path(path), bool(jacobians)
    model = sys._model if isinstance(sys, KalmanFilter) else as_system(sys)
    name = checked_stem(path)
    if precision not in ("single", "double"):
        raise ValueError(f"precision must be 'double' or 'single', not {precision!r}")
    if isinstance(sys, KalmanFilter):
        check_filter_options(sys, Ts, inputs, jacobians)
        fields = filter_fields(sys, name, precision)
    elif precision == "single":
        trial = Trial(model, Ts, inputs, np.float32, jacobians, "export_c in single precision")
        fields = single_fields(model, name, trial, jacobians)
    else:
        fields = double_fields(model, name, Ts, "export_c", jacobians)
        if inputs is not None:
            warn("inputs serves only precision='single'; this step is exact, and never clamps")
    header, source = c_files(sys.name, model, fields)
    warn_of_window(model)
    # The files are renamed into place with the source first. If the process dies between the two
    # renames, the new source refuses to compile with the old header.
    write_files(
        {
            path.with_suffix(".h"): lambda file: file.write(header),
            path.with_suffix(".c"): lambda file: file.write(source),
        }
    )
