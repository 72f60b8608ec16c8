"""Second-order Carleman bilinearization."""

import inspect
from collections.abc import Callable
from typing import Any

import control as ct
import numpy as np
import scipy.sparse as sp

from .._arguments.arrays import check_shape, real_matrix
from .._arguments.scalars import flag
from .._linalg.matrices import Array
from .._runtime.memory import require_memory
from .bilinear import BilinearSS
from .derived import read_point, signal_names
from .matrices import read_matrices
from .provenance import CARLEMAN, Provenance
from .taylor import expand


def carleman(*args: Any, **kwargs: Any) -> BilinearSS:
    r"""Approximate a nonlinear system by a bilinear one in the state :math:`(x, x \otimes x)`.

    ``carleman(A1, A2, B, C, N=None)`` takes the quadratic system

    .. math:: \dot x = A_1 x + A_2 (x \otimes x) + \sum_k u_k N_k x + B u, \qquad y = C x

    and drops the terms of third order in the derivative of :math:`x \otimes x`, so the output
    is wrong by the cube of the input's size.

    ``carleman(nlsys, x0, u0)`` first expands a python-control system about an equilibrium, by
    extrapolated finite differences. Its state equation must be affine in the input. Its output
    may be nonlinear in the state, and depend linearly on the input. The result maps ``u - u0``
    to ``y - y0``, or with ``physical=True`` u to y.

    The result holds only near that point, and the report of a model that is reduced from it has
    errors against this approximation, not against the nonlinear system. For a range of inputs,
    give `nlsys` itself to `bilinear_reduce`, with `inputs`.

    Parameters
    ----------
    A1 : (n, n) array_like or sparse
        The linear part.
    A2 : (n, n * n) array_like or sparse
        The quadratic part; column ``i * n + j`` multiplies ``x[i] * x[j]``.
    B, C, N : array_like
        As for `BilinearSS`; by default N is zero.
    nlsys : control.NonlinearIOSystem
        A continuous-time, time-invariant system with n states.
    x0 : (n,) array_like or OperatingPoint
        The equilibrium state.
    u0 : (m,) array_like
        The equilibrium input; by default zero, or that of the operating point.
    physical : bool, optional
        Whether the result maps u to y, as `nlsys` does, by means of a drift and an offset.
        Its state is built from ``x - x0`` either way, so a run from zero starts at `x0`.

    Returns
    -------
    BilinearSS
        A sparse system with n + n² states. An initial state x, or ``x - x0``, becomes
        ``np.append(x, np.kron(x, x))``.

    Examples
    --------
    >>> cb.carleman(-1, 0.5, 1, 1).A.toarray()
    array([[-1. ,  0.5],
           [ 0. , -2. ]])
    >>> pendulum = ct.nlsys(
    ...     lambda t, x, u, params: [x[1], u[0] - x[1] - np.sin(x[0])],
    ...     lambda t, x, u, params: x[0], states=2, inputs=1, outputs=1)
    >>> cb.carleman(pendulum, [np.pi / 6, 0], 0.5).nstates
    6
    >>> cb.carleman(pendulum, [np.pi / 6, 0], 0.5, physical=True).operating_point(0.5).outputs
    array([0.52359878])
    """
    nonlinear = "nlsys" in kwargs or (args and isinstance(args[0], ct.InputOutputSystem))
    form: Callable[..., BilinearSS] = _from_system if nonlinear else _from_matrices
    try:
        inspect.signature(form).bind(*args, **kwargs)
    except TypeError as error:
        raise TypeError(
            f"call carleman(A1, A2, B, C, N=None) or carleman(nlsys, x0, u0): {error}"
        ) from None
    return form(*args, **kwargs)


def _from_matrices(A1: Any, A2: Any, B: Any, C: Any, N: Any = None) -> BilinearSS:
    A1 = real_matrix(A1, "A1")
    n = A1.shape[0]
    A1, N, B, C, *_ = read_matrices(
        sp.csc_array(check_shape(A1, "A1", (n, n))), N, B, C, None, None
    )
    entries = 2 * n * (A1.nnz + sum(Nk.nnz for Nk in N) + np.count_nonzero(B))
    require_memory(
        60 * entries + n**2 * (150 + 16 * (B.shape[1] + len(C))),
        f"The Carleman form of {n} states",
        "Use a coarser model.",
    )
    A2 = sp.csc_array(check_shape(real_matrix(A2, "A2"), "A2", (n, n * n)))
    eye = sp.eye_array(n)

    def on_products(M: Any) -> Any:
        return sp.kron(M, eye, "csc") + sp.kron(eye, M, "csc")

    form = BilinearSS(
        sp.block_array([[A1, A2], [None, on_products(A1)]]),
        [
            sp.block_array([[Nk, None], [on_products(sp.csc_array(B[:, [k]])), on_products(Nk)]])
            for k, Nk in enumerate(N)
        ],
        np.pad(B, ((0, n * n), (0, 0))),
        np.pad(C, ((0, 0), (0, n * n))),
    )
    form._provenance = Provenance(form.name + CARLEMAN)
    return form


def _from_system(nlsys: Any, x0: Any = 0, u0: Any = None, *, physical: bool = False) -> BilinearSS:
    if not isinstance(nlsys, ct.NonlinearIOSystem):
        raise TypeError(f"nlsys must be a NonlinearIOSystem, not {type(nlsys).__name__}")
    if not nlsys.isctime():
        raise ValueError(f"nlsys is discrete-time (dt = {nlsys.dt}); only continuous time works")
    if not (nlsys.nstates and nlsys.ninputs and nlsys.noutputs):
        raise ValueError("nlsys must declare its states, inputs and outputs, at least one of each")
    physical = flag(physical, "physical")
    n = nlsys.nstates
    require_memory(40 * n**3, f"The expansion of {n} states", "Give carleman sparse matrices.")
    point = np.append(*read_point(nlsys, x0, u0))

    def both(z: Array) -> Array:
        x, u = z[:n].copy(), z[n:].copy()
        return np.append(nlsys.dynamics(0, x, u), nlsys.output(0, x, u))

    expansion = expand(both, point)
    first, second = expansion.first, expansion.second
    if expansion.is_off_zero(slice(n)):
        raise ValueError(
            f"(x0, u0) is no equilibrium: the state derivative there is {expansion.value[:n]}. "
            "Find one with control.find_operating_point."
        )
    if expansion.is_curved(slice(None), slice(n, None), slice(n, None)):
        raise ValueError(
            "nlsys is not affine in its input, so it has no bilinear form. "
            "Take the nonlinear function of the input as a new input."
        )
    if expansion.is_curved(slice(n, None), slice(n), slice(n, None)):
        raise ValueError(
            "the output of nlsys multiplies states by inputs, which y = C x + D u cannot"
        )
    quadratic = second[:, :n, :n].reshape(-1, n * n) / 2
    N = second[:n, :n, n:].transpose(2, 0, 1)
    form = _from_matrices(first[:n, :n], quadratic[:n], first[:n, n:], first[n:, :n], N)
    result = form._matrices._replace(C=np.hstack([first[n:, :n], quadratic[n:]]), D=first[n:, n:])
    if physical:
        result = result._replace(offset=expansion.value[n:]).about(np.zeros(n + n * n), -point[n:])
    names = signal_names(nlsys) | {"name": nlsys.name + CARLEMAN, "states": None}
    return BilinearSS._of(result, **names)
