"""A small bilinear model of a nonlinear circuit, beside its linearization and its Carleman form."""

import control as ct
import numpy as np

import control_bilinear as cb


def ladder(t, v, u, params):
    """Capacitors to ground, joined by a resistor beside a diode; u is a current into the first."""
    currents = np.expm1(40 * (drops := v[:-1] - v[1:])) + drops
    flows = np.concatenate([u - np.expm1(40 * v[0]) - v[0], currents, [0]])
    return flows[:-1] - flows[1:]


circuit = ct.nlsys(
    ladder,
    lambda t, v, u, params: v[0],
    states=10,
    inputs="current",
    outputs="voltage",
    name="ladder",
)
rom = cb.bilinear_reduce(circuit, 4, inputs=cb.InputRange(0, 1), interval=cb.TimeWindow(0, 2))
print(rom.reduction, end="\n\n")

form, linear = cb.carleman(circuit, 0, 0), circuit.linearize(0, 0, name="linearized")
form.name = "Carleman"
t = np.linspace(0, 2, 201)
result = cb.compare(circuit, [rom, form, linear], t, np.sin(np.pi * t) ** 2)
print(result)
result.plot().figure.savefig("nonlinear_ladder.png")
