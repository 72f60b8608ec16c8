"""Nonlinear plants, as python-control systems, with the ranges of their inputs."""

import control as ct
import numpy as np
from cases import Case

import control_bilinear as cb


def _case(update, output, start, low, high, horizon, name):
    start = np.array(start, float)
    sizes = {"states": len(start), "inputs": np.size(low), "outputs": np.size(output(start))}
    plant = ct.nlsys(
        lambda t, x, u, params: update(x, u), lambda t, x, u, params: output(x), name=name, **sizes
    )
    return Case(plant, cb.InputRange(low, high), horizon, 8, start)


def _laplacian(n):
    """Second differences between insulated ends."""
    D = np.diff(np.eye(n), axis=0)
    return -D.T @ D


def tanks():
    """Three tanks in a row, each with an outflow by Torricelli's law."""

    def update(x, u):
        flows = np.append(0.03 * u, 0.05 * np.sqrt(x))
        return flows[:-1] - flows[1:]

    return _case(update, lambda x: x[2], [2.25] * 3, 1, 4, 1500, "tanks")


def bar(n=40):
    """A bar that is heated at one end, radiates, and is cooled with a variable film coefficient."""
    h = 0.1 / n
    conduction = 8e-6 / h**2 * _laplacian(n)

    def update(T, u):
        rates = conduction @ T - 1e-4 * (4.5e-8 * (T**4 - 293.0**4) + u[1] * (T - 293))
        rates[0] += u[0] / (3.8e6 * h)
        return rates

    return _case(update, lambda T: T[[0, n // 2]], [293] * n, [0, 5], [6e5, 60], 1500, "bar")


def ladder(n=30):
    """Capacitors to ground, joined by a resistor beside a diode, and fed with a current."""
    drops = np.eye(n, k=-1) - np.eye(n)
    drops[0, 0] = 1

    def update(v, u):
        d = drops @ v
        rates = -(np.expm1(40 * d) + d) @ drops
        rates[0] += u[0]
        return rates

    return _case(update, lambda v: v[0], [0] * n, 0, 1, 10, "ladder")


def burgers(n=40, viscosity=0.1):
    """Burgers' equation, driven by the velocity at one end; the output is the mean velocity."""
    h = 1 / (n + 1)

    def update(v, u):
        w = np.concatenate([u, v, [0]])
        return viscosity / h**2 * (w[2:] - 2 * v + w[:-2]) - v * (w[2:] - w[:-2]) / (2 * h)

    return _case(update, np.mean, [0] * n, 0, 1, 10, "burgers")


def reactor():
    """Van de Vusse's stirred reactor, whose steady gain changes its sign within the range."""

    def update(c, u):
        a, b = c
        return [u[0] * (10 - a) - 50 * a - 10 * a**2, 50 * a - 100 * b - u[0] * b]

    return _case(update, lambda c: c[1], [3, 1.117], 10, 150, 0.3, "reactor")


def pendulum():
    """A damped pendulum under a torque, through an actuator that saturates: an interconnection."""
    actuator = ct.nlsys(
        lambda t, x, u, params: 8 * (np.tanh(u) - x), states=1, inputs="demand", outputs="torque"
    )
    rod = ct.nlsys(
        lambda t, x, u, params: [x[1], 0.7 * u[0] - 0.8 * x[1] - np.sin(x[0])],
        lambda t, x, u, params: x[0],
        states=2,
        inputs="torque",
        outputs="angle",
    )
    plant = ct.interconnect([actuator, rod], inputs="demand", outputs="angle", name="pendulum")
    return Case(plant, cb.InputRange(0, 1.2), 40, 8, np.zeros(3))


PLANTS = {
    "three tanks": tanks,
    "radiating bar": bar,
    "RC ladder": ladder,
    "Burgers": burgers,
    "stirred reactor": reactor,
    "pendulum": pendulum,
}
