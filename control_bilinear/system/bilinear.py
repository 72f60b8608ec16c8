"""The bilinear state-space system."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np

from .._arguments.arrays import real_vector
from .._arguments.names import check_labels, check_name
from .._linalg.matrices import Array, dense
from .._runtime.memory import require_memory
from . import steady
from .derived import linearized, padded_vector, read_point
from .matrices import Labels, Matrices, read_matrices
from .operators import Operators
from .provenance import SHIFTED
from .sampled import require_hold, sampled


class BilinearSS(Operators):
    r"""A continuous-time bilinear system.

    .. math:: E \dot x = A x + \sum_k u_k N_k x + B u + \text{drift}, \qquad
              y = C x + D u + \text{offset}

    The matrices are kept as read-only float64 copies. Sparse `A`, `N` and `E` stay sparse.
    Sums, differences, gains on either side and linear filters on the output give a
    `BilinearSS`; other interconnections give python-control's `InterconnectedSystem`.
    ``sys[outputs, inputs]`` picks signals by number or name; the inputs left out are zero.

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
        matrices = read_matrices(A, N, B, C, D, E, drift, offset)
        self.reduction: Any = None
        super().__init__(
            matrices,
            name=check_name(name),
            inputs=check_labels(inputs, "inputs", len(matrices.N)),
            outputs=check_labels(outputs, "outputs", len(matrices.C)),
            states=check_labels(states, "states", len(matrices.B)),
        )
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
            The state. As in python-control, a list of pieces is joined, and a short vector is
            padded with zeros, with a warning unless it ends in one. So is `u0`.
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
        x, u = read_point(self, x0, u0, padded_vector)
        return linearized(self, self._jacobians(x, u), copy_names, kwargs)

    def _jacobians(self, x: Array, u: Array) -> tuple[Array, ...]:
        require_memory(
            24 * self.nstates**2,
            f"A dense StateSpace with {self.nstates} states",
            "Reduce the model first, or use shifted(), which stays sparse.",
        )
        A = self._mass.solve(dense(self._matrices.state_matrix(u)))
        B = self._mass.solve(self._matrices.input_matrix(x))
        return A, B, self.C, self.D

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

    def operating_point(self, u0: Any, x0: Any = None) -> ct.OperatingPoint:
        r"""Find the steady state at a constant input.

        It solves :math:`(A + \sum_k u_{0,k} N_k) x + B u_0 + \text{drift} = 0`, and need not be
        stable.

        Parameters
        ----------
        u0 : (m,) array_like
            The constant input.
        x0 : (n,) array_like, optional
            Where a conserved quantity leaves many steady states, the one is returned in which it
            has the same value as in `x0`. A stable plant ends there if it starts at `x0`.

        Returns
        -------
        control.OperatingPoint
            With ``states`` (n,), ``inputs`` (m,) and ``outputs`` (p,).

        Examples
        --------
        >>> cb.BilinearSS(-1, 1, 1, 1).operating_point(0.5).states
        array([1.])
        >>> tanks = cb.BilinearSS([[-1, 1], [1, -1]], [[-1, 0], [1, 0]], None, [0, 1])
        >>> tanks.operating_point(2, x0=[4, 0]).states
        array([1., 3.])
        """
        u = real_vector(u0, "u0", self.ninputs)
        if x0 is None:
            x = steady.unique_steady_state(self._matrices, u)
        else:
            x = steady.steady_state_from(self._matrices, u, read_point(self, x0, u)[0])
        return ct.OperatingPoint(x, u, self._matrices.output(x, u))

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

    def sample(
        self,
        Ts: float,
        method: str = "zoh",
        alpha: None = None,
        prewarp_frequency: None = None,
        name: str | None = None,
        copy_names: bool = True,
        **kwargs: Any,
    ) -> ct.NonlinearIOSystem:
        """Return the discrete-time system that is exact for inputs held over each period.

        `control.c2d` calls this. The system may have at most 1000 states.

        Parameters
        ----------
        Ts : float
            The sampling period.
        method, alpha, prewarp_frequency
            As in python-control, but only the zero-order hold, ``'zoh'``, is offered.
        name : str, optional
            The result's name.
        copy_names : bool, optional
            Whether the result takes this system's signal names.
        **kwargs
            Other names for its `inputs`, `outputs` and `states`.

        Returns
        -------
        control.NonlinearIOSystem
            A system with the same states. Its ``dynamics(t, x, u)`` is the next state, and its
            ``linearize(x, u)`` holds the exact Jacobians of that step.

        Examples
        --------
        >>> step = cb.BilinearSS(-1, 1, 1, 1).sample(0.1)
        >>> step.dynamics(0, [2], [1]), step.linearize([2], [1]).B
        (array([2.1]), array([[0.305]]))
        """
        require_hold(method, alpha, prewarp_frequency)
        return sampled(self, Ts, name, copy_names, kwargs)
