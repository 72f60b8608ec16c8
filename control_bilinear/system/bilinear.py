"""The bilinear state-space system."""

from __future__ import annotations

import numbers
from typing import Any, NoReturn

import control as ct
import numpy as np
import scipy.sparse as sp

from .._arguments.arrays import real_array, real_vector
from .._arguments.names import check_labels, check_name
from .._linalg.factor import Factor
from .._linalg.mass import Mass
from .._linalg.matrices import Array, Matrix, dense, freeze, is_zero
from .._runtime.memory import require_memory
from . import algebra
from .matrices import Labels, Matrices, read_matrices, read_statespace


class BilinearSS(ct.NonlinearIOSystem):
    r"""A continuous-time bilinear system.

    .. math:: E \dot x = A x + \sum_k u_k N_k x + B u, \qquad y = C x + D u

    The matrices are kept as read-only float64 copies. Sparse `A`, `N` and `E` stay sparse.
    Sums, differences, gains on either side and linear filters on the output give a
    `BilinearSS`; other interconnections give python-control's `InterconnectedSystem`.

    Parameters
    ----------
    A : (n, n) array_like or sparse
        The state matrix.
    N : sequence of m (n, n) matrices, or (m, n, n) array_like
        One matrix per input, with ``None`` for a zero matrix. With one input the matrix may
        stand alone.
    B : (n, m) array_like
        The input matrix.
    C : (p, n) array_like
        The output matrix.
    D : (p, m) array_like, optional
        The feedthrough; zero by default.
    E : (n, n) array_like or sparse, optional
        A nonsingular mass matrix; ``None`` is the identity.
    name : str, optional
        The system's name.
    inputs, outputs, states : list of str, optional
        The signal names.

    Attributes
    ----------
    reduction : ReductionReport or None
        The evidence, if `bilinear_reduce` made this system.

    Examples
    --------
    >>> sys = cb.BilinearSS([[-1, 0], [0, -2]], [[0, 0], [1, 0]], [1, 0], [1, 1], name="tank")
    >>> sys
    <BilinearSS tank: 2 states, ['u[0]'] -> ['y[0]']>
    >>> sys.operating_point(1).outputs
    array([1.5])
    """

    __array_ufunc__ = None  # so that `array * sys` reaches __rmul__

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
    ) -> None:
        self._matrices = read_matrices(A, N, B, C, D, E, drift, offset)
        self.reduction: Any = None
        super().__init__(
            self._update,
            self._output,
            name=check_name(name),
            inputs=check_labels(inputs, "inputs", self.B.shape[1]),
            outputs=check_labels(outputs, "outputs", self.C.shape[0]),
            states=check_labels(states, "states", self.B.shape[0]),
            dt=0,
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
        return BilinearSS(**matrices._asdict(), **names)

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
        self._finish()

    @property
    def A(self) -> Matrix:
        """The (n, n) state matrix."""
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
        A, N, B = self._matrices[:3]
        rate = A @ x + B @ u + self.drift
        for k in self._bilinear_inputs:
            rate = rate + u[k] * (N[k] @ x)
        return self._mass.solve(rate)

    def _output(self, t: float, x: Array, u: Array, params: Any) -> Array:
        return self.C @ x + self.D @ u + self.offset

    def _state_matrix(self, u0: Array) -> Matrix:
        return sum((u0[k] * self.N[k] for k in self._bilinear_inputs), self.A)

    def _input_matrix(self, x0: Array) -> Array:
        return self.B + np.column_stack([Nk @ x0 for Nk in self.N])

    def _labels(self) -> dict[str, Any]:
        return {
            "inputs": self.input_labels,
            "outputs": self.output_labels,
            "states": self.state_labels,
        }

    def linearize(
        self,
        x0: Any,
        u0: Any = None,
        t: float = 0,
        params: dict[str, Any] | None = None,
        eps: float = 1e-6,
        copy_names: bool = False,
        **kwargs: Any,
    ) -> ct.StateSpace:
        r"""Linearize exactly about a state and an input.

        The result has the state matrix :math:`E^{-1}(A + \sum_k u_{0,k} N_k)`, and column k
        of its input matrix is :math:`E^{-1}(b_k + N_k x_0)`.

        Parameters
        ----------
        x0 : (n,) array_like or OperatingPoint
            The state.
        u0 : (m,) array_like, optional
            The input; by default zero, or that of the operating point.
        t, params, eps
            Accepted as in the base class, and without effect.
        copy_names : bool, optional
            Whether the result takes this system's signal names.
        **kwargs
            Names for the result, as `control.StateSpace` takes them.

        Returns
        -------
        control.StateSpace
            A dense system, with `E` folded in.

        Examples
        --------
        >>> cb.BilinearSS(-1, 1, 1, 1).linearize(1, 0.5).A
        array([[-0.5]])
        """
        if isinstance(x0, ct.OperatingPoint):
            x0, u0 = x0.states, x0.inputs if u0 is None else u0
        x = real_vector(x0, "x0", self.nstates)
        u = real_vector(0 if u0 is None else u0, "u0", self.ninputs)
        require_memory(
            24 * self.nstates**2,
            f"A dense StateSpace with {self.nstates} states",
            "Reduce the model first, or use shifted(), which stays sparse.",
        )
        if copy_names:
            prefix, suffix = (
                ct.config.defaults[f"iosys.linearized_system_name_{end}"]
                for end in ("prefix", "suffix")
            )
            kwargs = {"name": prefix + self.name + suffix, **self._labels(), **kwargs}
        A = self._mass.solve(dense(self._state_matrix(u)))
        B = self._mass.solve(self._input_matrix(x))
        return ct.StateSpace(A, B, self.C, self.D, 0, remove_useless_states=False, **kwargs)

    def linear_part(self) -> ct.StateSpace:
        """Return the linear system :math:`(E^{-1}A, E^{-1}B, C, D)`, with the signal names.

        This is the safe way into python-control's functions for linear systems.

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

    def operating_point(self, u0: Any) -> ct.OperatingPoint:
        r"""Find the steady state at a constant input.

        It solves :math:`(A + \sum_k u_{0,k} N_k) x_0 + B u_0 = 0`, and need not be stable.

        Parameters
        ----------
        u0 : (m,) array_like
            The constant input.

        Returns
        -------
        control.OperatingPoint
            With ``states`` (n,), ``inputs`` (m,) and ``outputs`` (p,).

        Examples
        --------
        >>> cb.BilinearSS(-1, 1, 1, 1).operating_point(0.5).states
        array([1.])
        """
        u = real_vector(u0, "u0", self.ninputs)
        try:
            x = -Factor(self._state_matrix(u)).solve(self.B @ u + self.drift)
        except np.linalg.LinAlgError:
            raise ValueError(
                f"there is no unique steady state at u0 = {u}: A + sum_k u0_k N_k is singular. "
                "Choose another u0."
            ) from None
        return ct.OperatingPoint(x, u, self.C @ x + self.D @ u + self.offset)

    def shifted(self, u0: Any) -> BilinearSS:
        r"""Return the exact bilinear model of the deviations from a steady state.

        Its state matrix is :math:`A + \sum_k u_{0,k} N_k` and column k of its input matrix is
        :math:`b_k + N_k x_0`. Reduce this model when the inputs ride on a mean value.

        Parameters
        ----------
        u0 : (m,) array_like
            The constant input.

        Returns
        -------
        BilinearSS
            The system from ``u - u0`` to ``y - y0``; sparse if this one is.

        Examples
        --------
        >>> about = cb.BilinearSS(-1, 1, 1, 1).shifted(0.5)
        >>> about.A, about.B
        (array([[-0.5]]), array([[2.]]))
        """
        point = self.operating_point(u0)
        A, B = self._state_matrix(point.inputs), self._input_matrix(point.states)
        name = self.name + "$shifted"
        return BilinearSS(A, self.N, B, self.C, self.D, E=self.E, name=name, **self._labels())

    def _with(self, matrices: Matrices, *kept: str) -> BilinearSS:
        """A system with other matrices that keeps some of this one's signal names."""
        labels = {kind: getattr(self, kind[:-1] + "_labels") for kind in kept}
        return BilinearSS(
            *matrices[:5], E=matrices.E, drift=matrices.drift, offset=matrices.offset, **labels
        )

    def __neg__(self) -> BilinearSS:
        return self.__rmul__(-1)

    def __add__(self, other: Any) -> Any:
        if isinstance(other, numbers.Number):
            other = np.full(self.shape, other)
        term = _operand(other, self.noutputs)
        if term is None:
            return super().__add__(other)
        return self._with(algebra.parallel(self._matrices, term), "inputs", "outputs")

    def __radd__(self, other: Any) -> Any:
        return self.__add__(other)

    def __sub__(self, other: Any) -> Any:
        return self + -other if isinstance(other, _OPERANDS) else NotImplemented

    def __rsub__(self, other: Any) -> Any:
        return (-self).__add__(other)

    def __mul__(self, other: Any) -> Any:
        first = _operand(other, self.ninputs)
        if first is None or len(first.B):
            return super().__mul__(other)
        kept = ["inputs"] if isinstance(other, numbers.Number) else []
        return self._with(algebra.after_gain(self._matrices, first.D), "outputs", *kept)

    def __rmul__(self, other: Any) -> Any:
        last = None if isinstance(other, BilinearSS) else _operand(other, self.noutputs)
        if last is None:
            return super().__rmul__(other)
        kept = ["outputs"] if isinstance(other, numbers.Number) else []
        return self._with(algebra.filtered(self._matrices, last), "inputs", *kept)

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError(
            "a BilinearSS is a system, not an array; for linear tools use linear_part()"
        )

    def __repr__(self) -> str:
        signals = f"{_abridge(self.input_labels)} -> {_abridge(self.output_labels)}"
        return f"<BilinearSS {self.name}: {self.nstates} states, {signals}>"

    def __str__(self) -> str:
        lines = [f"<BilinearSS>: {self.name}"]
        for kind, labels in self._labels().items():
            lines.append(f"{kind.capitalize()} ({len(labels)}): {_abridge(labels)}")
        named = {"E": self.E, "A": self.A, **{f"N[{k}]": Nk for k, Nk in enumerate(self.N)}}
        if self.nstates <= 8 and self.ninputs <= 3 and self.noutputs <= 8:
            for label, matrix in {**named, "B": self.B, "C": self.C, "D": self.D}.items():
                if matrix is not None:
                    text = np.array2string(dense(matrix), 100, 4, prefix=f"{label} = ")
                    lines.append(f"\n{label} = {text}")
        else:
            storage = f"sparse with {self.A.nnz} entries" if sp.issparse(self.A) else "dense"
            lines.append(f"A is {storage}; E is {'the identity' if self.E is None else 'given'}")
        return "\n".join(lines)


_OPERANDS: tuple[type[Any], ...] = (ct.InputOutputSystem, np.ndarray, numbers.Number)


def _abridge(labels: list[str]) -> str:
    if len(labels) <= 6:
        return str(labels)
    return f"[{labels[0]!r}, {labels[1]!r}, ..., {labels[-1]!r}]"


def _operand(other: Any, size: int) -> Matrices | None:
    """The matrices of a bilinear or linear system or a gain; None for anything else."""
    if isinstance(other, BilinearSS):
        return other._matrices
    if isinstance(other, ct.StateSpace | ct.TransferFunction):
        return read_statespace(ct.ss(other), "the other system")
    if isinstance(other, numbers.Number | np.ndarray):
        gain = real_array(other, "the gain")
        return algebra.static(gain * np.eye(size) if gain.ndim == 0 else np.atleast_2d(gain))
    return None
