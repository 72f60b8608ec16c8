"""From a nonlinear circuit to a small bilinear model: Carleman form, reduction and a check."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_bilinear as cb


def ladder(t, v, u, params):
    """Capacitors to ground, joined by a resistor beside a diode; u is a current into the first."""
    drops = np.append(v[0], -np.diff(v))
    currents = np.expm1(40 * drops) + drops
    return np.append(u[0] - currents[0], currents[1:]) - np.append(currents[1:], 0)


circuit = ct.nlsys(
    ladder, lambda t, v, u, params: v[0], states=15, inputs="current", outputs="voltage"
)
t = np.linspace(0, 2, 401)
u = 0.1 * (1 - np.cos(2 * np.pi * t))

form = cb.carleman(circuit, 0, 0)
size = np.sqrt(np.trapezoid(u**2, t))
rom = cb.bilinear_reduce(form, 6, interval=cb.TimeWindow(0, 2), input_scale=size)
print(rom.reduction, end="\n\n")

options = {"solve_ivp_method": "LSODA", "solve_ivp_kwargs": {"rtol": 1e-8, "atol": 1e-11}}
true = ct.input_output_response(circuit, t, u, **options).outputs
figure, ax = plt.subplots(layout="constrained")
ax.plot(t, true, "k", label="nonlinear circuit")
for label, model in (("linearized", form.linear_part()), ("Carleman", form), ("reduced", rom)):
    y = cb.forced_response(model, t, u).outputs
    print(f"{label:12}error {abs(y - true).max() / abs(true).max():.2%} of the peak")
    ax.plot(t, y, "--", label=label)
ax.set(xlabel="Time [s]", ylabel="Voltage [V]")
ax.legend()
figure.savefig("nonlinear_ladder.png")
