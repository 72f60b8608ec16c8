"""Design LQR with an observer on four states, and check it in closed loop on the full plant."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_bilinear as cb

# The deviations of a plate of 225 states from its steady state at the input -2.
plant = cb.models.heat(15).shifted(-2)
plant.update_names(name="plate", inputs="u", outputs="y")
rom = cb.bilinear_reduce(plant, 4, interval=cb.FrequencyBand(0, 200))
print(rom.reduction, end="\n\n")

# The gains come from the linear part, with an integrator on the tracking error.
linear = rom.linear_part()
weights = np.diag([0, 0, 0, 0, 3e4]) + 100 * np.pad(linear.C.T @ linear.C, (0, 1))
K = ct.lqr(linear, weights, 1, integral_action=linear.C)[0]
L = ct.lqe(linear.A, linear.B, linear.C, 1, 1e-3)[0]


def update(t, z, signals, params):
    """The observer is the bilinear reduced model, corrected by the measurement."""
    (r, y), x = signals, z[:-1]
    return np.append(rom.dynamics(t, x, -K @ z) + L @ (y - rom.C @ x), y - r)


controller = ct.nlsys(
    update, lambda t, z, signals, params: -K @ z, states=5, inputs=["r", "y"], outputs="u"
)

t, outputs = np.linspace(0, 2, 201), []
figure, axes = plt.subplots(2, sharex=True, layout="constrained")
for model, style in ((plant, "k"), (rom, "--")):
    loop = ct.interconnect([model, controller], inputs="r", outputs=["y", "u"])
    response = ct.input_output_response(
        loop, t, 0.03, solve_ivp_method="BDF", solve_ivp_kwargs={"rtol": 1e-6, "atol": 1e-9}
    )
    outputs.append(response.outputs[0])
    for ax, name, signal in zip(axes, response.output_labels, response.outputs, strict=True):
        ax.plot(t, signal, style, label=f"{model.nstates} states")
        ax.set_ylabel(name)
axes[1].set_xlabel("Time [s]")
axes[0].legend()
figure.savefig("closed_loop.png")

print(f"the full plant ends at {outputs[0][-1]:.5f}, for the set point 0.03")
print(f"the two loops differ by {abs(outputs[0] - outputs[1]).max() / 0.03:.3%} of the step")
