"""From a file's variables, named and shaped as people have them, to a model's matrices."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import warn
from .variables import Unreadable, Variables


class Assembly:
    """Finds each matrix under its letter, in either case, beside the variable A."""

    def __init__(self, variables: Variables, overrides: dict[str, Any], pages_last: bool) -> None:
        self._variables, self._overrides, self._pages_last = variables, overrides, pages_last
        self._scope, self._order = self._find_scope(), 0

    def matrices(self) -> dict[str, Any]:
        """The arguments A, N, B, C, D and E of `BilinearSS`."""
        A = self._matrix("A", required=True)
        self._order = n = (_shape(A) or (1,))[0]
        B, C = (self._matrix(letter, required=True) for letter in "BC")
        # A vector has no orientation in NumPy, and gets an arbitrary one in a file.
        B, C = (M.T if _shape(M) == wrong else M for M, wrong in ((B, (1, n)), (C, (n, 1))))
        m = _shape(B)[1] if len(_shape(B)) == 2 else int(np.size(B)) if n == 1 else 1
        D, E = self._matrix("D"), self._matrix("E")
        if isinstance(D, np.ndarray) and 1 in D.shape:
            D = D.ravel() if D.size > 1 else D.reshape(())
        if E is None and "E" not in self._overrides:
            remedy = "If it is the mass matrix, pass E='M'."
            self._mention("M", lambda M: _shape(M) == (n, n), remedy)
        remedy = "The model is read as continuous-time; discrete time is not supported."
        self._mention("Ts", lambda Ts: _shape(Ts) in _SCALAR and Ts > 0, remedy)
        constants = {name: self._matrix(name) for name in ("drift", "offset")}
        return {"A": A, "N": self._couplings(m), "B": B, "C": C, "D": D, "E": E, **constants}

    def _mention(self, name: str, suspicious: Callable[[Any], Any], advice: str) -> None:
        value = self._variables.get(self._scope + name)
        if (isinstance(value, np.ndarray) or sp.issparse(value)) and suspicious(value):
            warn(f"the file's variable {name} is ignored. {advice}")

    def _find_scope(self) -> str:
        """The prefix of the struct that holds the model."""
        given = self._overrides.get("A")
        if isinstance(given, str):
            return given[: given.rfind(".") + 1]
        letters = "bB" if "A" in self._overrides else "aA"
        found = [name for name in self._variables if name.rpartition(".")[2] in tuple(letters)]
        scopes = sorted({name[:-1] for name in found})
        whole = [s for s in scopes if {s + "B", s + "b"} & self._variables.keys()] or scopes
        if len(whole) > 1:
            raise ValueError(
                f"it holds several models ({', '.join(found)}); choose one, as in A={found[-1]!r}"
            )
        return whole[0] if whole else ""

    def _listing(self) -> str:
        names = list(self._variables)
        listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
        return f"The variables found are: {listed or 'none'}"

    def _named(self, name: str) -> Any:
        key = next((k for k in (self._scope + name, name) if k in self._variables), None)
        if key is None:
            raise ValueError(f"it has no variable {name!r}. {self._listing()}")
        value = self._variables[key]
        if isinstance(value, Unreadable):
            raise ValueError(f"{name} cannot be read: {value.error}") from value.error
        return value

    def _matching(self, pattern: str) -> list[str]:
        local = (k.removeprefix(self._scope) for k in self._variables if k.startswith(self._scope))
        return [name for name in local if re.fullmatch(pattern, name, re.IGNORECASE)]

    def _is_bystander(self, name: str, others: list[str]) -> bool:
        """Whether a variable is a mere number, such as the state count n, under a matrix's name."""
        value = self._variables[self._scope + name]
        if not isinstance(value, np.ndarray) or value.size != 1:
            return False
        is_count = name in "nN" and value.item() == self._order > 1
        return is_count or (name.islower() and name.upper() in others)

    def _matrix(self, letter: str, required: bool = False) -> Any:
        if letter in self._overrides:
            value = self._overrides[letter]
            return _unless_empty(self._named(value)) if isinstance(value, str) else value
        names = self._matching(letter)
        names = [name for name in names if not self._is_bystander(name, names)]
        if len(names) > 1:
            raise ValueError(
                f"it has both {names[0]} and {names[1]}; choose one, as in {letter}={letter!r}"
            )
        if not names and required:
            raise ValueError(
                f"it has no {letter}. {self._listing()}. Give the matrix, or the name of its "
                f"variable, as load(path, {letter}=...)"
            )
        return _unless_empty(self._named(names[0])) if names else None

    def _couplings(self, m: int) -> Any:
        n, N = self._order, self._matrix("N")
        numbered = [] if "N" in self._overrides else self._matching(r"N_?\d+")
        numbered = [name for name in numbered if n == 1 or not self._is_number(name)]
        if numbered:
            numbered.sort(key=_number)
            if N is not None:
                raise ValueError(
                    f"it has both N and {numbered[0]}; choose with N='N' or N={numbered}"
                )
            if list(map(_number, numbered)) not in (list(range(m)), list(range(1, m + 1))):
                raise ValueError(
                    f"it has {', '.join(numbered)}, but B has {m} columns. List one name for each "
                    "input, with None for a zero matrix, as in N=['N1', None]"
                )
            N = numbered
        if isinstance(N, list | tuple):
            return [_unless_empty(self._named(Nk) if isinstance(Nk, str) else Nk) for Nk in N]
        in_file = isinstance(self._overrides.get("N", ""), str)
        if _shape(N) == (n, n, m) and (n != m or (in_file and self._pages_last)):
            N = np.moveaxis(N, 2, 0)
        if _shape(N) == (n, n, n) and m == n > 1 and in_file:
            page = "N(:, :, k)" if self._pages_last else "N[k]"
            warn(
                f"N has shape {(n, n, n)}, which does not show the axis of the inputs. {page} is "
                "taken as the matrix of input k; to be sure, store N1, N2, ... or pass N=."
            )
        if m > 1 and _shape(N) in ((n, n * m), (n * m, n)):
            N = sp.csc_array(N) if sp.issparse(N) else N
            cuts = (slice(k * n, (k + 1) * n) for k in range(m))
            return [N[:, cut] if N.shape[0] == n else N[cut] for cut in cuts]
        return N

    def _is_number(self, name: str) -> bool:
        value = self._variables[self._scope + name]
        return isinstance(value, np.ndarray) and value.size == 1 and name.islower()


_SCALAR = ((), (1,), (1, 1))


def _number(name: str) -> int:
    return int(name.lstrip("nN_"))


def _shape(value: Any) -> tuple[int, ...]:
    try:
        return tuple(np.shape(value))
    except ValueError:  # ragged; the constructor says so by name
        return ()


def _unless_empty(value: Any) -> Any:
    """MATLAB's [] stands for a matrix that is not given."""
    return (
        None
        if (isinstance(value, np.ndarray) or sp.issparse(value)) and 0 in value.shape
        else value
    )
