"""Models to try the methods on."""

import numpy as np
import scipy.sparse as sp

from ._arguments.scalars import count, finite_number
from ._linalg.matrices import Array
from ._runtime.memory import require_memory
from .system.bilinear import BilinearSS
from .system.carleman import carleman

__all__ = ["burgers", "heat", "illustrative", "power_system", "rc_ladder"]


def illustrative() -> BilinearSS:
    r"""The seven-state example of Zulfiqar, Sreeram, Ahmad and Du.

    .. math:: \dot x = A x - u x + B u, \qquad y = C x

    Its series diverges on the whole range, with the radius 1.5301.

    Returns
    -------
    BilinearSS
        A dense system with one input and one output.

    Examples
    --------
    >>> cb.models.illustrative().nstates
    7
    """
    A = [
        [-0.81, 0.47, -0.43, 1.6, 0.26, -0.4, 0.92],
        [-0.61, -1.9, 0.8, -1.6, 2, 0.98, -0.9],
        [0.5, -1.2, -2.1, -1.6, -1.1, 0.14, -0.87],
        [-1.3, 2.1, 0.47, -1.2, 3.7, -1.2, -1.3],
        [-0.24, -0.081, 1.6, -3.6, -1.3, 1.7, -2.6],
        [1.3, -0.96, -1.3, -0.57, -2.4, -2.4, -0.36],
        [-0.16, 1.5, -0.99, 1.5, 0.61, -2.2, -3.3],
    ]
    B = [0, 0, -0.196, 1.42, 0.292, 0.198, 1.59]
    C = [-0.804, 0, 0.835, -0.244, 0.216, -1.17, -1.15]
    return BilinearSS(A, -np.eye(7), B, C, name="illustrative")


def _second_difference(n: int) -> sp.dia_array:
    return sp.dia_array((np.outer([1.0, -2, 1], np.ones(n)), [-1, 0, 1]), shape=(n, n))


def _first_entry(n: int) -> sp.coo_array:
    return sp.coo_array(([1.0], ([0], [0])), shape=(n, n))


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
    edge = sp.kron(_first_entry(k), eye, "csc")
    A = (sp.kron(eye, T, "csc") + sp.kron(T, eye, "csc") + edge) * (k + 1) ** 2
    N = c * (k + 1) * edge
    return BilinearSS(A, N, -N.diagonal(), np.full(k * k, 1 / k**2), name="heat")


def _named(sys: BilinearSS, name: str) -> BilinearSS:
    sys.update_names(name=name)
    return sys


def _nodes(nodes: int) -> int:
    nodes = count(nodes, "nodes")
    require_memory(600 * nodes**2, f"The Carleman form with nodes = {nodes}", "Use fewer nodes.")
    return nodes


def rc_ladder(nodes: int) -> BilinearSS:
    r"""The RC ladder with diodes, in second-order Carleman form.

    With :math:`g(v) = e^{40 v} + v - 1` and :math:`y = v_1`,

    .. math::

        \dot v_1 &= -g(v_1) - g(v_1 - v_2) + u \\
        \dot v_i &= g(v_{i-1} - v_i) - g(v_i - v_{i+1}) \\
        \dot v_n &= g(v_{n-1} - v_n)

    At ten nodes the radius is 1.22, so the full series needs an input scale below 0.9.

    Parameters
    ----------
    nodes : int
        The number of capacitors.

    Returns
    -------
    BilinearSS
        A sparse system with nodes + nodes² states, one input and one output.

    Examples
    --------
    >>> round(cb.series_radius(cb.models.rc_ladder(10)), 2)
    1.22
    """
    n = _nodes(nodes)
    # Row j of `drops` is the voltage over branch j, whose current g = 41 v + 800 v² + ...
    drops = (2 * _first_entry(n) - sp.eye_array(n) + sp.eye_array(n, k=-1)).tocsr()
    squares = sp.vstack([sp.kron(drops[[j]], drops[[j]], "csr") for j in range(n)])
    first = np.eye(n, 1)
    ladder = carleman(-41 * drops.T @ drops, -800 * drops.T @ squares, first, first.T)
    return _named(ladder, "rc_ladder")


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
    n, nu = _nodes(nodes), finite_number(viscosity, "viscosity")
    if nu <= 0:
        raise ValueError(f"viscosity must be positive, not {nu:g}")
    h, eye = 1 / (n + 1), sp.eye_array(n, format="csr")
    slope = (sp.eye_array(n, k=1) - sp.eye_array(n, k=-1)).tocsr() / (2 * h)
    A2 = -sp.vstack([sp.kron(eye[[j]], slope[[j]], "csr") for j in range(n)])
    A1, B = nu / h**2 * _second_difference(n), nu / h**2 * np.eye(n, 1)
    return _named(carleman(A1, A2, B, np.full((1, n), 1 / n), _first_entry(n) / (2 * h)), "burgers")


def power_system() -> BilinearSS:
    r"""A two-area load-frequency model with 17 states, 4 inputs and 3 outputs.

    This is our own model, from the textbook equations. It has the size of the power system in
    Zulfiqar et al., whose matrices are not public, so its errors do not compare with theirs.

    Each area has its inertia, a reheat steam unit, a hydro unit with transient droop, and
    integral control of its area control error; a tie line joins them. In per unit,

    .. math:: M \dot f = p_{steam} + p_{hydro} \mp p_{tie} - d f - u_{load} (1 + \kappa f).

    The two load inputs switch frequency-dependent load, and so vary the damping. The two valve
    inputs offset the steam governors' set points and raise their droop gains in proportion.

    Returns
    -------
    BilinearSS
        A dense system from ``load1``, ``load2``, ``valve1`` and ``valve2`` to the frequency
        deviations ``freq1`` and ``freq2`` and the tie-line power ``tie``.

    Examples
    --------
    >>> plant = cb.models.power_system()
    >>> plant.nstates, plant.output_labels
    (17, ['freq1', 'freq2', 'tie'])
    """
    parts = ("freq", "governor", "chest", "reheater", "servo", "gate", "water", "integral")
    states = [f"{part}{area}" for area in (1, 2) for part in parts] + ["tie"]
    x = dict(zip(states, np.eye(17), strict=True))
    rate: dict[str, Array] = {}
    N, B = np.zeros((4, 17, 17)), np.zeros((17, 4))
    for k, (inertia, damping, reheat, export) in enumerate([(10, 1, 7, 1), (8, 0.9, 9, -1)]):
        f, governor, chest, reheater, servo, gate, water, integral = (
            x[f"{part}{k + 1}"] for part in parts
        )
        steam, hydro = 0.3 * chest + 0.7 * reheater, 3 * water - 2 * gate
        demand = -20 * f - integral  # a droop of 5%
        servo_rate = (demand - servo) / 0.5
        rates = (
            (0.7 * steam + 0.3 * hydro - export * x["tie"] - damping * f) / inertia,
            (demand - governor) / 0.2,
            (governor - chest) / 0.3,
            (chest - reheater) / reheat,
            servo_rate,
            (servo + 5 * servo_rate - gate) / 38,
            (gate - water) / 0.5,
            0.03 * (21 * f + export * x["tie"]),
        )
        rate |= {f"{part}{k + 1}": row for part, row in zip(parts, rates, strict=True)}
        B[:, k], N[k] = -f / inertia, -1.5 * np.outer(f, f) / inertia
        B[:, k + 2], N[k + 2] = governor / 0.2, -10 * np.outer(governor, f) / 0.2
    rate["tie"] = 30 * (x["freq1"] - x["freq2"])
    outputs = ["freq1", "freq2", "tie"]
    return BilinearSS(
        [rate[state] for state in states],
        N,
        B,
        [x[output] for output in outputs],
        name="power_system",
        inputs=["load1", "load2", "valve1", "valve2"],
        outputs=outputs,
        states=states,
    )
