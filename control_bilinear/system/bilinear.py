"""The bilinear state-space system."""

from __future__ import annotations

import numbers
from typing import Any

import control as ct
import numpy as np

from .._arguments.alignment import aligned
from .._arguments.arrays import real_array
from .._arguments.names import check_labels, check_name
from .._linalg.mass import Mass
from .._linalg.matrices import Array, Matrix, freeze, is_zero
from . import algebra, steady
from .base import SystemBase
from .derived import read_point
from .guards import refuse_linear_tools
from .indexing import read_index
from .matrices import AXES, Labels, Matrices, read_matrices, read_statespace
from .provenance import SHIFTED, Provenance
from .triangles import halves_in_first_order, warn_of_halves


class BilinearSS(SystemBase):
    r"""A continuous-time bilinear system.

    .. math:: E \dot x = A x + \sum_k u_k N_k x + B u + \text{drift}, \qquad
              y = C x + D u + \text{offset}

    The matrices are kept as read-only float64 copies. Sparse `A`, `N` and `E` stay sparse.
    Sums, differences, gains on either side and linear filters on the output give a
    `BilinearSS`; other interconnections give python-control's `InterconnectedSystem`.
    ``sys[outputs, inputs]`` picks signals by number or name; the inputs left out are zero.
    Matrices given as labelled tables are aligned by their labels, which become the signal names.

    Parameters
    ----------
    A : (n, n) array_like or sparse
        The state matrix.
    N : sequence of m (n, n) matrices, or (m, n, n) array_like
        One matrix per input, with ``None`` for a zero matrix. With one input the matrix may
        stand alone.
    B : (n, m) array_like or None
        The input matrix; ``None`` is zero.
    C : (p, n) array_like
        The output matrix.
    D : (p, m) array_like, optional
        The feedthrough; zero by default.
    E : (n, n) array_like or sparse, optional
        A nonsingular mass matrix; ``None`` is the identity. For a singular one see `descriptor`.
    drift : (n,) array_like, optional
        The constant term of the state equation; zero by default.
    offset : (p,) array_like, optional
        The constant term of the output; zero by default.
    name : str, optional
        The system's name.
    inputs, outputs, states : list of str, optional
        The signal names.
    dt : 0 or None, optional
        Accepted as in python-control. The system is continuous-time; see `sample`.

    Warns
    -----
    BilinearWarning
        If a matrix looks like one triangle of a symmetric one. It is used as it is given.

    Attributes
    ----------
    reduction : ReductionReport or None
        The report of the reduction, if `bilinear_reduce` made this system.

    Examples
    --------
    >>> sys = cb.BilinearSS([[-1, 0], [0, -2]], [[0, 0], [1, 0]], [1, 0], [1, 1], name="tank")
    >>> sys
    <BilinearSS tank: 2 states, ['u[0]'] -> ['y[0]']>
    >>> sys.operating_point(1).outputs
    array([1.5])
    """

    def __init__(
        self,
        A: Any,
        N: Any,
        B: Any,
        C: Any,
        D: Any = None,
        *,
        E: Any = None,
        drift: Any = None,
        offset: Any = None,
        name: str | None = None,
        inputs: Labels = None,
        outputs: Labels = None,
        states: Labels = None,
        dt: float | None = 0,
    ) -> None:
        if dt is not None and not (np.isscalar(dt) and dt == 0):
            raise ValueError(
                f"dt is {dt!r}, but a BilinearSS is continuous-time. Leave dt out, and call "
                "sample(Ts) for a discrete-time system."
            )
        given = dict(A=A, N=N, B=B, C=C, D=D, E=E, drift=drift, offset=offset)
        given, names = aligned(given, AXES, dict(inputs=inputs, outputs=outputs, states=states))
        self._build(read_matrices(**given), name, **names)
        warn_of_halves(halves_in_first_order(self._matrices))

    def _build(
        self,
        matrices: Matrices,
        name: str | None = None,
        inputs: Labels = None,
        outputs: Labels = None,
        states: Labels = None,
    ) -> None:
        self._matrices = matrices
        super().__init__(
            name=check_name(name),
            inputs=check_labels(inputs, "inputs", len(matrices.N)),
            outputs=check_labels(outputs, "outputs", len(matrices.C)),
            states=check_labels(states, "states", len(matrices.B)),
        )
        self._finish()
        try:
            self._mass.solve(self.B)
        except np.linalg.LinAlgError:
            raise ValueError(
                "E is singular: algebraic constraints are not supported by BilinearSS itself. "
                "Call descriptor(E, A, N, B, C), which eliminates the algebraic variables."
            ) from None

    @staticmethod
    def _of(matrices: Matrices, **names: Any) -> BilinearSS:
        """Build a system from matrices that the package computed.

        Unlike the constructor, this does not warn of a matrix that looks like one triangle of a
        symmetric matrix, as that warning is about the user's own data.
        """
        sys = BilinearSS.__new__(BilinearSS)
        sys._build(read_matrices(*matrices), **names)
        return sys

    def _finish(self) -> None:
        """Make the matrices read-only, and set the attributes that are derived from them."""
        A, N, B, C, D, E, drift, offset = self._matrices
        for matrix in (A, *N, B, C, D, drift, offset, *([] if E is None else [E])):
            freeze(matrix)
        self._bilinear_inputs = tuple(k for k, Nk in enumerate(N) if not is_zero(Nk))
        self._mass = Mass(E)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_matrices": tuple(self._matrices), "_mass": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of older releases lack the drift and the offset, or the provenance.
        A, N, B, C, D, E, *constants = state["_matrices"]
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

    def linear_part(self) -> ct.StateSpace:
        """Return the linear system :math:`(E^{-1}A, E^{-1}B, C, D)`, with the signal names.

        This is the safe way into python-control's functions for linear systems. It drops the
        constant terms; a plant that has them is better served by `linearize` about an
        `operating_point`.

        Returns
        -------
        control.StateSpace
            The linearization about ``x = 0`` and ``u = 0``.

        Examples
        --------
        >>> cb.BilinearSS(-1, 1, 1, 1, E=2).linear_part().A
        array([[-0.5]])
        """
        return self.linearize(0, 0, copy_names=True)

    def shifted(self, u0: Any, x0: Any = None) -> BilinearSS:
        r"""Return the exact bilinear model of the deviations from an input and a state.

        Its state matrix is :math:`A + \sum_k u_{0,k} N_k` and column k of its input matrix is
        :math:`b_k + N_k x_0`.

        Parameters
        ----------
        u0 : (m,) array_like
            The constant input.
        x0 : (n,) array_like, optional
            The state; by default the steady state at `u0`, which must then be unique. If `x0`
            is not steady, the result has a drift.

        Returns
        -------
        BilinearSS
            The system from ``u - u0`` to ``y - y0`` in the state ``x - x0``, where ``y0`` is the
            output at `x0` and `u0`. It is sparse if this one is.

        Examples
        --------
        >>> about = cb.BilinearSS(-1, 1, 1, 1).shifted(0.5)
        >>> about.A, about.B
        (array([[-0.5]]), array([[2.]]))
        """
        x, u = read_point(self, self.operating_point(u0) if x0 is None else x0, u0)
        about = self._matrices.about(x, u)._replace(offset=np.zeros(self.noutputs))
        if x0 is None or steady.is_steady(self._matrices, u, x):
            about = about._replace(drift=np.zeros(self.nstates))
        result = self._of(about, name=self.name + SHIFTED, **self._labels())
        result._provenance = self._provenance.shifted(u, self._matrices.output(x, u))
        return result

    def _with(self, matrices: Matrices, *kept: str) -> Any:
        """A new system with `matrices`, which inherits signal names from this system.

        `kept` lists the kinds of names to inherit: "inputs", "outputs" or both.
        """
        return self._of(matrices, **{kind: self._labels()[kind] for kind in kept})

    def __getitem__(self, key: Any) -> Any:
        rows, columns, names = read_index(self, key)
        return self._of(algebra.selected(self._matrices, rows, columns), **names)

    def __neg__(self) -> Any:
        return self.__rmul__(-1)

    def __add__(self, other: Any) -> Any:
        if _is_gain(other) and not np.ndim(other):
            other = np.full(self.shape, other)
        term = _operand(other, self.noutputs)
        if term is None:
            return super().__add__(other)
        return self._with(algebra.parallel(self._matrices, term), "inputs", "outputs")

    def __radd__(self, other: Any) -> Any:
        return self.__add__(other)

    def __sub__(self, other: Any) -> Any:
        if _is_gain(other):
            return self + -real_array(other, "the gain")  # as float: unsigned integers wrap around
        return self + -other if isinstance(other, ct.InputOutputSystem) else NotImplemented

    def __rsub__(self, other: Any) -> Any:
        return (-self).__add__(other)

    def __mul__(self, other: Any) -> Any:
        first = _operand(other, self.ninputs)
        if first is None or len(first.B):
            return super().__mul__(other)
        kept = ["inputs"] if _only_scales(other, first.D) else []
        return self._with(algebra.after_gain(self._matrices, first.D), "outputs", *kept)

    def __rmul__(self, other: Any) -> Any:
        last = None if isinstance(other, BilinearSS) else _operand(other, self.noutputs)
        if last is None:
            return super().__rmul__(other)
        kept = ["outputs"] if _only_scales(other, last.D) else []
        return self._with(algebra.filtered(self._matrices, last), "inputs", *kept)


def _is_gain(other: Any) -> bool:
    return isinstance(other, numbers.Number | np.ndarray)


def _operand(other: Any, size: int) -> Matrices | None:
    """The `Matrices` of the other operand of + or *, or None if its type is not supported.

    The operand may be a bilinear system, a linear system or a gain. A scalar gain is multiplied by
    the identity of order `size`.
    """
    if isinstance(other, BilinearSS):
        return other._matrices
    if isinstance(other, ct.StateSpace | ct.TransferFunction):
        return read_statespace(ct.ss(other), "the other system")
    if _is_gain(other):
        gain = real_array(other, "the gain")
        return algebra.static(gain * np.eye(size) if gain.ndim == 0 else np.atleast_2d(gain))
    return None


def _only_scales(other: Any, gain: np.ndarray) -> bool:
    """Whether the operand is a scalar or diagonal gain, so that signals can keep their names."""
    return _is_gain(other) and np.array_equal(gain, np.diag(gain.diagonal()))
