"""The base class of `BilinearSS` and `MappedSS`: equations, steady states, sampling, printing."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import control as ct

from .._arguments.arrays import real_vector
from .._arguments.labelled import ordered
from .._arguments.signals import Signal
from .._linalg.matrices import Array, dense
from .._runtime.memory import require_memory
from ..formulas.signal import through
from . import steady, text
from .derived import inherited_names, read_point, signal_names
from .guards import LINEAR_ONLY, MATRICES, REMEDIES, NotLinearError
from .linearizable import Linearizable
from .provenance import Provenance
from .sampled import SampledSystem


class SystemBase(Linearizable):
    """A continuous-time bilinear system, whose inputs may first pass through formulas v(u)."""

    _kind = "BilinearSS"

    def __init__(self, **names: Any) -> None:
        super().__init__(self._update, self._output, dt=0, **names)
        self.reduction: Any = None
        self._provenance = Provenance(self.name)

    @property
    def _bilinear(self) -> Any:
        """The `BilinearSS` that holds the matrices."""
        return self

    def _signals(self, signals: Sequence[Signal]) -> Sequence[Signal]:
        """Map signals of this system's inputs u to signals of the bilinear inputs v(u)."""
        if self._input_map is None:
            return signals
        return [through(self._input_map, signal) for signal in signals]

    def _formula_texts(self) -> dict[str, str]:
        """The formula of each bilinear input, keyed by its name; empty if there are no formulas.

        The formulas use the current names of this system's inputs, which the user may have changed.
        """
        if self._input_map is None:
            return {}
        # python-control drops repeated names, which leaves fewer labels than inputs.
        is_named = len(self.input_labels) == self.ninputs
        names = self.input_labels if is_named else self._input_map.names
        texts = self._input_map.substituted(names, names)
        return dict(zip(self._bilinear.input_labels, texts, strict=True))

    def _labels(self) -> dict[str, Any]:
        return signal_names(self)

    def _update(self, t: float, x: Array, u: Array, params: Any) -> Array:
        core = self._bilinear
        return core._mass.solve(core._matrices.rate(x, self._values(u)))

    def _output(self, t: float, x: Array, u: Array, params: Any) -> Array:
        matrices = self._bilinear._matrices
        return matrices.output(x, self._fed_through(u, matrices.D))

    def _jacobians(self, x: Array, v: Array) -> tuple[Array, ...]:
        require_memory(
            24 * self.nstates**2,
            f"A dense StateSpace with {self.nstates} states",
            "Reduce the model first, or use shifted(), which stays sparse.",
        )
        matrices, solve = self._bilinear._matrices, self._bilinear._mass.solve
        A, B = solve(dense(matrices.state_matrix(v))), solve(matrices.input_matrix(x))
        return A, B, matrices.C, matrices.D

    def operating_point(self, u0: Any, x0: Any = None) -> ct.OperatingPoint:
        r"""Find the steady state at a constant input.

        It solves :math:`(A + \sum_k u_{0,k} N_k) x + B u_0 + \text{drift} = 0`, and need not be
        stable. A `MappedSS` has its formulas' values in place of :math:`u_0`.

        Parameters
        ----------
        u0 : (m,) array_like or dict
            The constant input. A dict, or a row of a table, is matched to the inputs by name.
        x0 : (n,) array_like, optional
            If conserved quantities allow many steady states, `x0` selects the one in which they
            have the same values as in `x0`. A stable plant ends there if it starts at `x0`.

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
        u = real_vector(ordered(u0, self.input_labels, "u0"), "u0", self.ninputs)
        matrices, v = self._bilinear._matrices, self._values(u)
        try:
            if x0 is None:
                x = steady.unique_steady_state(matrices, v)
            else:
                x = steady.steady_state_from(matrices, v, read_point(self, x0, u)[0])
        except ValueError as error:
            if self._input_map is not None:
                error.add_note(
                    f"The new inputs are {u}; the u0 of .bilinear is the formulas' values."
                )
            raise
        return ct.OperatingPoint(x, u, matrices.output(x, v))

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
        Ts : float or timedelta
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
        if method != "zoh":
            raise ValueError(
                f"method {method!r} is not offered for a bilinear system. Use 'zoh', which is "
                "exact for held inputs, or sample a linearization."
            )
        if alpha is not None or prewarp_frequency is not None:
            raise ValueError("alpha and prewarp_frequency do not apply to 'zoh'; leave them out")
        given = kwargs if name is None else kwargs | {"name": name}
        return SampledSystem(self, Ts, **inherited_names(self, "sampled", copy_names, given))

    # A type checker that saw __getattr__ would accept any misspelt attribute.
    if not TYPE_CHECKING:

        def __getattr__(self, name):
            if name in LINEAR_ONLY or (name in MATRICES and self._input_map):
                raise NotLinearError(name, self._kind)
            return object.__getattribute__(self, name)

    __array_ufunc__ = None  # makes NumPy leave `array * sys` to our __rmul__
    __iter__ = None  # stops Python from iterating over a system through __getitem__

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError(f"a {self._kind} is a system, not an array; {REMEDIES[self._kind]}")

    def __repr__(self) -> str:
        return text.summary(self)

    def __str__(self) -> str:
        return text.as_text(self)

    def _repr_html_(self) -> str:
        return text.as_html(self)
