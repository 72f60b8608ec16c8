"""What a bilinear system is to Python and to python-control: its matrices and its equations."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import control as ct
import numpy as np

from .._arguments.signals import Signal
from .._linalg.mass import Mass
from .._linalg.matrices import Array, Matrix, freeze, is_zero
from ..formulas.input_map import InputMap
from ..formulas.signal import through
from . import text
from .derived import signal_names
from .guards import LINEAR_ONLY, MATRICES, REMEDIES, NotLinearError, refuse_linear_tools
from .matrices import Matrices
from .provenance import Provenance


class SystemBase(ct.NonlinearIOSystem):
    """What `BilinearSS` and `MappedSS` share: a bilinear system, perhaps behind formulas."""

    #: The formulas that give the bilinear inputs; None if they are this system's own.
    _input_map: InputMap | None = None
    _kind = "BilinearSS"

    @property
    def _bilinear(self) -> Any:
        """The `BilinearSS` that holds the matrices."""
        return self

    def _values(self, u: Array) -> Array:
        """The bilinear inputs at these inputs (..., m)."""
        return u if self._input_map is None else self._input_map.values(u)

    def _signals(self, signals: Sequence[Signal]) -> Sequence[Signal]:
        """The signals of the bilinear inputs under these."""
        if self._input_map is None:
            return signals
        return [through(self._input_map, signal) for signal in signals]

    def _formula_texts(self) -> dict[str, str]:
        """The formulas by bilinear input, in the inputs' present names."""
        if self._input_map is None:
            return {}
        texts = self._input_map.substituted(self.input_labels, self.input_labels)
        return dict(zip(self._bilinear.input_labels, texts, strict=True))

    def _labels(self) -> dict[str, Any]:
        return signal_names(self)

    if not TYPE_CHECKING:  # a type checker would take any name for an attribute

        def __getattr__(self, name):
            if name in LINEAR_ONLY or (name in MATRICES and self._input_map):
                raise NotLinearError(name, self._kind)
            return object.__getattribute__(self, name)

    __array_ufunc__ = None  # so that `array * sys` reaches __rmul__
    __iter__ = None  # or Python would iterate by __getitem__

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError(f"a {self._kind} is a system, not an array; {REMEDIES[self._kind]}")

    def __repr__(self) -> str:
        return text.summary(self)

    def __str__(self) -> str:
        return text.as_text(self, self._bilinear._matrices)

    def _repr_html_(self) -> str:
        return text.as_html(self, self._bilinear._matrices)


class BilinearBase(SystemBase):
    """Checked matrices as a system that simulates, prints and pickles."""

    def __init__(self, matrices: Matrices, **names: Any) -> None:
        self._matrices = matrices
        super().__init__(self._update, self._output, dt=0, **names)
        self._provenance = Provenance(self.name)
        self._finish()

    def _finish(self) -> None:
        A, N, B, C, D, E, drift, offset = self._matrices
        for matrix in (A, *N, B, C, D, drift, offset, *([] if E is None else [E])):
            freeze(matrix)
        self._bilinear_inputs = tuple(k for k, Nk in enumerate(N) if not is_zero(Nk))
        self._mass = Mass(E)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_matrices": tuple(self._matrices), "_mass": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        A, N, B, C, D, E, *constants = state["_matrices"]  # an older pickle has no constant terms
        drift, offset = constants or (np.zeros(len(B)), np.zeros(len(C)))
        self.__dict__.update(state, _matrices=Matrices(A, N, B, C, D, E, drift, offset))
        self.__dict__.setdefault("_provenance", Provenance.of_old(self.name))
        self._finish()

    @property
    def A(self) -> Matrix:
        """The (n, n) state matrix."""
        refuse_linear_tools()
        return self._matrices.A

    @property
    def N(self) -> tuple[Matrix, ...]:
        """The m bilinear matrices, each (n, n)."""
        return self._matrices.N

    @property
    def B(self) -> Array:
        """The (n, m) input matrix."""
        return self._matrices.B

    @property
    def C(self) -> Array:
        """The (p, n) output matrix."""
        return self._matrices.C

    @property
    def D(self) -> Array:
        """The (p, m) feedthrough matrix."""
        return self._matrices.D

    @property
    def E(self) -> Matrix | None:
        """The (n, n) mass matrix, or ``None`` for the identity."""
        return self._matrices.E

    @property
    def drift(self) -> Array:
        """The (n,) constant term of the state equation."""
        return self._matrices.drift

    @property
    def offset(self) -> Array:
        """The (p,) constant term of the output."""
        return self._matrices.offset

    def _update(self, t: float, x: Array, u: Array, params: Any) -> Array:
        return self._mass.solve(self._matrices.rate(x, u))

    def _output(self, t: float, x: Array, u: Array, params: Any) -> Array:
        return self._matrices.output(x, u)
