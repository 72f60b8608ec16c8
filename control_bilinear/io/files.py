"""The public functions `load` and `save`."""

import os
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import control as ct

from ..errors import TooLargeError, warn
from ..system.convert import as_system
from ..system.mapped import System
from .archive import open_npz, write_npz
from .assemble import assemble
from .atomic import as_path, write_files
from .folder import files_of, open_folder
from .market import other_format
from .matlab import open_mat, write_mat
from .record import from_variables, restore_mapping, to_variables
from .tables import decoded
from .variables import Variable

_MATRICES = ("A", "N", "B", "C", "D", "E", "drift", "offset", "M", "K")
_NAMES = ("name", "inputs", "outputs", "states")
_READERS = {".npz": open_npz, **dict.fromkeys((".mat", ".h5", ".hdf5", ".hdf"), open_mat)}
_WRITERS = {".mat": write_mat, ".npz": write_npz}


def load(path: str | os.PathLike[str], **overrides: Any) -> System:
    r"""Read a model from a .mat, .npz or HDF5 file, or a folder of Matrix Market or CSV files.

    .. math::

        E \dot x = A x + \sum_k u_k N_k x + B u + \text{drift}, \qquad y = C x + D u + \text{offset}

    The matrices are found by their names, in either case, and by shapes that fit, also inside a
    struct. Whatever else the file holds is not read. A, B and C are required. N may be a cell, a
    3-D array, the variables ``N1``, ``N2``, ..., or the (n, n) blocks side by side; without it the
    model is linear. M, D and K in place of A go to `second_order`, and a singular E to
    `descriptor`. COMSOL's MA, MB and Mc are A, B and E. With A0, A1, ... in place of A, each term
    after A0 gets an input of its own, after those of B. Labelled rows and columns are matched
    by their labels. Nothing is ever unpickled.

    Parameters
    ----------
    path : str or path-like
        The file or folder, or the stem of files such as ``filter.A`` and ``filter.B``.
    **overrides
        For `A`, `N`, `B`, `C`, `D`, `E`, `drift`, `offset`, `M` and `K`: a matrix, the name of a
        variable in the file, or ``None`` to leave it out. `N` may also be a list of these, one per
        input. `name`, `inputs`, `outputs` and `states` are as for `BilinearSS`.

    Returns
    -------
    BilinearSS or MappedSS
        The model. One that `save` wrote has its names and, unless a matrix is overridden, its
        report.

    Raises
    ------
    FileNotFoundError
        If there is no such file.
    ValueError
        If the file is damaged, ambiguous or too large, or a matrix is missing; or if the file
        may mean a different model, as when it also holds a sample time or an unused term.
        ``A="A"`` takes such a file as it is.

    Warns
    -----
    BilinearWarning
        If E is singular, or a variable with a matrix's name is something else, such as a log.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "tank.npz")
    ...     np.savez(path, A=[[-1.0]], N=[[0.5]], B=[[1.0]], sensor=[[2.0]])
    ...     cb.load(path, C="sensor")
    <BilinearSS tank: 1 states, ['u[0]'] -> ['y[0]']>
    """
    path = as_path(path)
    if unknown := sorted(overrides.keys() - {*_MATRICES, *_NAMES}):
        raise TypeError(
            f"load got the unknown keyword {unknown[0]!r}; it takes {', '.join(_MATRICES + _NAMES)}"
        )
    if not path.exists() and not files_of(path):
        raise FileNotFoundError(f"there is no file or folder {str(path)!r}")
    given = {key: overrides.pop(key) for key in _MATRICES if key in overrides}
    try:
        with _open(path, given) as file:
            saved, report, provenance, mapping = from_variables(file.members, with_report=not given)
            # For a MappedSS, the caller's names are for the mapped system, not its bilinear part.
            outer, overrides = (overrides, {}) if mapping else ({}, overrides)
            name = saved.pop("name", path.stem.replace(".", "_") or None)
            names = {"name": name, **({} if given else saved), **overrides}
            sys, warnings = assemble(file, given, names)
    except (ValueError, TypeError, MemoryError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        kind = TooLargeError if isinstance(error, MemoryError) else kind
        raise kind(f"cannot load {path}: {error}") from error
    if given:  # an override may change the sizes, so keep only the saved names that still fit
        fitting = {k: v for k, v in saved.items() if len(v) == getattr(sys, f"n{k}")}
        sys.update_names(**{k: v for k, v in fitting.items() if k not in overrides})
    sys.reduction, sys._provenance = report, provenance or sys._provenance
    for message in warnings:
        warn(message)
    return restore_mapping(sys, mapping, outer, path) if mapping else sys


def _open(path: Path, given: dict[str, Any]) -> AbstractContextManager[Variable]:
    if path.is_file() and path.suffix.lower() in _READERS:
        return _READERS[path.suffix.lower()](path)
    if not path.is_dir() and not files_of(path):
        if path.is_file():
            with path.open("rb") as file:
                if note := other_format(decoded(file.read(1024)), path.suffix.lower() == ".mtx"):
                    raise ValueError(f"it {note}")
        raise ValueError(
            "path must be a .mat, .npz or .h5 file, or a folder with one Matrix Market or CSV file "
            "for each matrix"
        )
    return open_folder(path, given)


def save(sys: System | ct.StateSpace, path: str | os.PathLike[str]) -> None:
    """Write a model to a .mat or .npz file, with its names and its reduction report.

    An existing file is replaced in one step, so a failure leaves it as it was. `load` gives back
    an equal model, in this and every later release. MATLAB and Octave find the variables ``A``,
    ``N`` (a cell of m matrices), ``B``, ``C``, ``D`` and, where the model has them, ``E``,
    ``drift`` and ``offset``.

    Parameters
    ----------
    sys : BilinearSS, MappedSS or StateSpace
        The model. Sparse matrices stay sparse, and formulas are saved as text.
    path : str or path-like
        The file; its suffix chooses the format.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cb.save(cb.models.heat(3), pathlib.Path(folder, "plate.mat"))
    ...     cb.load(pathlib.Path(folder, "plate.mat"))
    <BilinearSS heat: 9 states, ['u[0]'] -> ['y[0]']>
    """
    sys, path = as_system(sys), as_path(path)
    if (write := _WRITERS.get(path.suffix.lower())) is None:
        raise ValueError(f"path must end in .mat or .npz, not {path.name!r}")
    write_files({path: lambda file: write(file, to_variables(sys))})
