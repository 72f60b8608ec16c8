"""The small dense examples of Zulfiqar, Sreeram, Ahmad and Du."""

import numpy as np

from .._linalg.matrices import Array
from ..system.bilinear import BilinearSS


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
