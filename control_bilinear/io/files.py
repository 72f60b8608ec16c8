"""Load and save."""

import os
from pathlib import Path
from typing import Any

import control as ct

from ..errors import TooLargeError
from ..system.bilinear import BilinearSS
from ..system.convert import as_bilinear
from .archive import read_npz, write_npz
from .assemble import Assembly
from .atomic import as_path, write_files
from .folder import read_folder
from .matlab import read_mat, write_mat
from .record import from_variables, to_variables

_MATRICES = ("A", "N", "B", "C", "D", "E", "drift", "offset")
_NAMES = ("name", "inputs", "outputs", "states")
_READERS = {".mat": read_mat, ".npz": read_npz}
_WRITERS = {".mat": write_mat, ".npz": write_npz}


def load(path: str | os.PathLike[str], **overrides: Any) -> BilinearSS:
    r"""Read a model from a .mat or .npz file, or a folder of Matrix Market or CSV files.

    .. math:: E \dot x = A x + \sum_k u_k N_k x + B u, \qquad y = C x + D u

    The matrices are found by their letters, in either case, also inside a struct. A, B and C are
    required. N may be a cell, a 3-D array, the variables ``N1``, ``N2``, ..., or the (n, n) blocks
    side by side; without it the model is linear. Nothing is ever unpickled.

    Parameters
    ----------
    path : str or path-like
        The file or folder.
    **overrides
        For `A`, `N`, `B`, `C`, `D` and `E`: a matrix, the name of a variable in the file, or
        ``None`` to leave it out. `N` may also be a list of these, one per input. `name`,
        `inputs`, `outputs` and `states` are as for `BilinearSS`.

    Returns
    -------
    BilinearSS
        The model. One that `save` wrote has its names and, unless a matrix is overridden, its
        report.

    Raises
    ------
    FileNotFoundError
        If there is no such file.
    ValueError
        If the file is damaged, ambiguous or too large, or a matrix is missing.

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
    if not path.exists():
        raise FileNotFoundError(f"there is no file or folder {str(path)!r}")
    given = {key: overrides.pop(key) for key in _MATRICES if key in overrides}
    try:
        variables = _read(path, given)
        names, report = from_variables(variables)
        matrices = Assembly(variables, given, path.suffix.lower() == ".mat").matrices()
        name = names.pop("name", path.stem.replace(".", "_") or None)
        sys = BilinearSS(**matrices, **{"name": name, **({} if given else names), **overrides})
    except (ValueError, TypeError, MemoryError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        kind = TooLargeError if isinstance(error, MemoryError) else kind
        raise kind(f"cannot load {path}: {error}") from error
    if given:  # the names that still fit
        fitting = {k: v for k, v in names.items() if len(v) == getattr(sys, f"n{k}")}
        sys.update_names(**{k: v for k, v in fitting.items() if k not in overrides})
    else:
        sys.reduction = report
    return sys


def _read(path: Path, given: dict[str, Any]) -> dict[str, Any]:
    if path.is_dir():
        items = (i for v in given.values() for i in (v if isinstance(v, list | tuple) else [v]))
        return read_folder(path, {item for item in items if isinstance(item, str)})
    if path.suffix.lower() not in _READERS or not path.is_file():
        raise ValueError(
            "path must be a .mat or .npz file, or a folder with one Matrix Market or CSV file "
            "for each matrix"
        )
    return _READERS[path.suffix.lower()](path)


def save(sys: BilinearSS | ct.StateSpace, path: str | os.PathLike[str]) -> None:
    """Write a model to a .mat or .npz file, with its names and its reduction report.

    An existing file is replaced in one step, so a failure leaves it as it was. `load` gives back
    an equal model, in this and every later release. MATLAB and Octave find the variables ``A``,
    ``N`` (a cell of m matrices), ``B``, ``C``, ``D`` and, if there is one, ``E``.

    Parameters
    ----------
    sys : BilinearSS or StateSpace
        The model. Sparse matrices stay sparse.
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
    sys, path = as_bilinear(sys), as_path(path)
    if (write := _WRITERS.get(path.suffix.lower())) is None:
        raise ValueError(f"path must end in .mat or .npz, not {path.name!r}")
    write_files({path: lambda file: write(file, to_variables(sys))})
