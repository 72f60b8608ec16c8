"""The base class of continuous and sampled systems: input formulas and exact linearization."""

from typing import Any

import control as ct
import numpy as np

from .._arguments.arrays import real_array, real_vector
from .._arguments.labelled import ordered
from .._linalg.matrices import Array
from ..errors import warn
from ..formulas.input_map import InputMap
from .derived import inherited_names, read_point, state_values


class Linearizable(ct.NonlinearIOSystem):
    """A system with inputs u, whose equations are bilinear in v = u or in formulas v = v(u)."""

    #: The formulas v(u), or None if v = u.
    _input_map: InputMap | None = None

    def _values(self, u: Array) -> Array:
        """The bilinear inputs v(u), for inputs `u` of shape (..., m)."""
        return u if self._input_map is None else self._input_map.values(u)

    def _fed_through(self, u: Array, D: Array) -> Array:
        """Like `_values`, but evaluate only the formulas whose column of `D` is not zero.

        To resolve a feedback loop, python-control first asks for the output at u = 0, where another
        formula, such as log(u), may not be finite.
        """
        return u if self._input_map is None else self._input_map.values(u, D.any(0))

    def dynamics(self, t: float, x: Any, u: Any, params: Any = None) -> Array:
        """As in python-control, but a dict or a table row is matched to the signals by name.

        >>> cb.BilinearSS(-1, 1, 1, 1, inputs="valve").dynamics(0, [1], {"valve": 2})
        array([3.])
        """
        return super().dynamics(t, *self._in_order(x, u), params)

    def output(self, t: float, x: Any, u: Any, params: Any = None) -> Array:
        """As in python-control, but a dict or a table row is matched to the signals by name.

        >>> cb.BilinearSS(-1, 1, 1, 1, 0.5, inputs="valve").output(0, [1], {"valve": 2})
        array([2.])
        """
        return super().output(t, *self._in_order(x, u), params)

    def _in_order(self, x: Any, u: Any) -> tuple[Any, Any]:
        return state_values(x, self, "x"), ordered(u, self.input_labels, "u")

    def _jacobians(self, x: Array, v: Array) -> tuple[Array, ...]:
        """The matrices A, B, C and D of the linearization in x and v."""
        raise NotImplementedError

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

        A `BilinearSS` gets the state matrix :math:`E^{-1}(A + \sum_k u_{0,k} N_k)`, and column k
        of its input matrix is :math:`E^{-1}(b_k + N_k x_0)`. A sampled system gives the Jacobians
        of its step.

        Formulas enter by the chain rule. At a kink the slope is the mean of both sides, and at the
        end of a table it is the one inside. A slope that is not finite raises a `ValueError`.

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
        >>> cb.map_inputs(cb.BilinearSS(-1, 0, 1, 1), ["v**2"], ["v"]).linearize(0, 3).B
        array([[6.]])
        """
        x, u = read_point(self, x0, u0, _padded_vector)
        J = None if self._input_map is None else self._input_map.jacobian(u)
        A, B, C, D = self._jacobians(x, self._values(u))
        if J is not None:
            B, D = B @ J, D @ J
        names = inherited_names(self, "linearized", copy_names, kwargs)
        return ct.StateSpace(A, B, C, D, self.dt, remove_useless_states=False, **names)


def _padded_vector(value: Any, name: str, size: int) -> Array:
    """A vector as python-control's `linearize` reads it: pieces are joined, and zeros appended."""
    if isinstance(value, list | tuple) and value:
        value = np.concatenate([real_array(piece, name).ravel() for piece in value])
    vector = real_array(value, name)
    if vector.ndim and 0 < vector.size <= size:
        if vector.size < size and vector.flat[-1]:
            warn(f"{name} is too short, with {vector.size} of {size} entries; padding with zeros")
        vector = np.append(vector, np.zeros(size - vector.size))
    return real_vector(vector, name, size)
