"""Partial differential equations on regular grids."""

import numpy as np
import scipy.sparse as sp

from .._arguments.scalars import count, finite_number
from .._linalg.matrices import Array
from .._runtime.memory import require_memory
from ..system.bilinear import BilinearSS
from ..system.carleman import carleman
from .parts import carleman_nodes, first_entry

#: The inverse temperature of the Fokker-Planck model; the barrier between its wells is 3 kT high.
_BETA = 3.0


def _second_difference(n: int) -> sp.dia_array:
    return sp.dia_array((np.outer([1.0, -2, 1], np.ones(n)), [-1, 0, 1]), shape=(n, n))


def heat(k: int, coupling: float = 0.5) -> BilinearSS:
    r"""Heat conduction on the unit square, where the input sets the transfer through one edge.

    With :math:`h = 1/(k+1)`, the second difference T and :math:`E_1 = e_1 e_1^T`,

    .. math::

        A = (I \otimes T + T \otimes I + E_1 \otimes I) / h^2, \quad
        N = \frac{c}{h} E_1 \otimes I, \quad B = -\frac{c}{h} e_1 \otimes \mathbf 1.

    The output is the mean temperature.

    Parameters
    ----------
    k : int
        The grid points on each side.
    coupling : float, optional
        The constant c.

    Returns
    -------
    BilinearSS
        A sparse system with k² states, one input and one output.

    Examples
    --------
    >>> round(cb.h2_norm(cb.models.heat(10)), 6)
    0.12327
    """
    k, c = count(k, "k"), finite_number(coupling, "coupling")
    require_memory(600 * k**2, f"heat with k = {k}", "Choose a smaller k.")
    T, eye = _second_difference(k), sp.eye_array(k)
    edge = sp.kron(first_entry(k), eye, "csc")
    A = (sp.kron(eye, T, "csc") + sp.kron(T, eye, "csc") + edge) * (k + 1) ** 2
    N = c * (k + 1) * edge
    return BilinearSS(A, N, -N.diagonal(), np.full(k * k, 1 / k**2), name="heat")


def burgers(nodes: int, viscosity: float = 0.1) -> BilinearSS:
    r"""The viscous Burgers equation with boundary control, in second-order Carleman form.

    .. math:: v_t + v v_x = \nu v_{xx}, \qquad v(0, t) = u(t), \quad v(1, t) = 0

    It is discretized by central differences with :math:`h = 1/(\text{nodes}+1)`, so the input
    enters the first node as :math:`u (\nu / h^2 + v_1 / 2h)`. The output is the mean velocity.
    The series diverges unless the input is scaled.

    Parameters
    ----------
    nodes : int
        The inner grid points.
    viscosity : float, optional
        The constant ν.

    Returns
    -------
    BilinearSS
        A sparse system with nodes + nodes² states, one input and one output.

    Examples
    --------
    >>> cb.models.burgers(10).nstates
    110
    """
    n, nu = carleman_nodes(nodes), finite_number(viscosity, "viscosity")
    if nu <= 0:
        raise ValueError(f"viscosity must be positive, not {nu:g}")
    h, eye = 1 / (n + 1), sp.eye_array(n, format="csr")
    slope = (sp.eye_array(n, k=1) - sp.eye_array(n, k=-1)).tocsr() / (2 * h)
    A2 = -sp.vstack([sp.kron(eye[[j]], slope[[j]], "csr") for j in range(n)])
    A1, B = nu / h**2 * _second_difference(n), nu / h**2 * np.eye(n, 1)
    form = carleman(A1, A2, B, np.full((1, n), 1 / n), first_entry(n) / (2 * h))
    form.update_names(name="burgers")
    return form


def _double_well(nx: int, ny: int) -> Array:
    """The double-well potential V = (x² - 1)² + y² at the grid nodes, of shape (nx, ny)."""
    nx, ny = count(nx, "nx", 2), count(ny, "ny")
    require_memory(1000 * nx * ny, f"A grid of {nx} by {ny} nodes", "Use fewer nodes.")
    y = np.linspace(-1.5, 1.5, ny) if ny > 1 else np.zeros(1)
    return np.add.outer((np.linspace(-2, 2, nx) ** 2 - 1) ** 2, y**2)


def fokker_planck(nx: int, ny: int = 1) -> BilinearSS:
    r"""The probability density of a particle in a double well, pushed along x by the input.

    The potential is :math:`V = (x^2 - 1)^2 + y^2` on [-2, 2] × [-1.5, 1.5], and
    :math:`\beta = 3`. Mass moves to a neighbouring node at the distance h at the rate
    :math:`e^{-\beta \Delta V / 2} / (\beta h^2)`, and N is the derivative of these rates in the
    force. Mass is conserved, so there is a pole at 0, and B is zero: start runs from
    `stationary_density`.

    Parameters
    ----------
    nx, ny : int
        The nodes along x and y, the edges included. With ``ny=1`` the model is one-dimensional.

    Returns
    -------
    BilinearSS
        A sparse system from ``force`` to the masses in the ``left`` and ``right`` wells. Its
        state holds the mass at each node; ``x.reshape(nx, ny)`` is the field.

    Examples
    --------
    >>> plant = cb.models.fokker_planck(20, 5)
    >>> plant.C @ cb.models.stationary_density(20, 5)
    array([0.5, 0.5])
    """
    V = _double_well(nx, ny)
    nodes, hx = np.arange(V.size).reshape(V.shape), 4 / (nx - 1)

    def flow(source: Array, target: Array, h: float) -> sp.csc_array:
        source, target = source.ravel(), target.ravel()
        rates = np.exp(-_BETA * (V.flat[target] - V.flat[source]) / 2) / (_BETA * h**2)
        gains = sp.csc_array((rates, (target, source)), shape=(V.size, V.size))
        return gains - sp.diags_array(gains.sum(0))

    right, left = flow(nodes[:-1], nodes[1:], hx), flow(nodes[1:], nodes[:-1], hx)
    A = right + left
    if ny > 1:
        below, above, hy = nodes[:, :-1], nodes[:, 1:], 3 / (ny - 1)
        A = A + flow(below, above, hy) + flow(above, below, hy)
    side = np.repeat(np.sign(np.arange(nx) - (nx - 1) / 2), ny)
    return BilinearSS(
        A,
        _BETA * hx / 2 * (right - left),
        None,
        [(1 - side) / 2, (1 + side) / 2],
        name="fokker_planck",
        inputs="force",
        outputs=["left", "right"],
    )


def stationary_density(nx: int, ny: int = 1) -> Array:
    r"""The state in which `fokker_planck` rests without a force: :math:`e^{-\beta V}`, of mass 1.

    Parameters
    ----------
    nx, ny : int
        As for `fokker_planck`.

    Returns
    -------
    (nx * ny,) ndarray
        The mass at each node.

    Examples
    --------
    >>> cb.models.stationary_density(5).round(3)
    array([0.   , 0.488, 0.024, 0.488, 0.   ])
    """
    weights = np.exp(-_BETA * _double_well(nx, ny)).ravel()
    return weights / weights.sum()
