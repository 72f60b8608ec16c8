"""A boost converter: from the range of its duty to a PI loop around the full model, and C code."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_bilinear as cb

LOW, HIGH, Ts = 0.2, 0.8, 1e-4

plant = cb.models.boost()
rom = cb.bilinear_reduce(
    plant, inputs=cb.InputRange(LOW, HIGH), interval=cb.TimeWindow(0, 0.08), error_tol=0.01
)
print(rom.reduction, end="\n\n")

# Tune on the reduced model, for a gain margin of 2 at the worst duty. Sampling costs half a period.
shape = ct.tf([2e-4, 1], [1, 0])
delay = ct.tf(*ct.pade(Ts / 2, 1))
margins = []
for duty in np.linspace(LOW, HIGH, 7):
    linear = rom.linearize(rom.operating_point(duty))[0, 0]
    margins.append(ct.margin(shape * delay * linear)[0])
kp, ki = min(margins) / 2 * shape.num[0][0]
print(f"kp {kp:.3g} per V, ki {ki:.3g} per V s")


def integrate(t, z, signals, params):
    """The integrator stays within the duty's range, so it cannot wind up."""
    return np.clip(z + ki * Ts * (signals[0] - signals[1]), 0, HIGH - LOW)


def command(t, z, signals, params):
    return np.clip(LOW + z + kp * (signals[0] - signals[1]), LOW, HIGH)


pi = ct.nlsys(integrate, command, states=1, inputs=["target", "voltage"], outputs="duty", dt=Ts)

# Start up to 30 V, and then step to 42 V.
t = Ts * np.arange(1201)
target, voltages = np.where(t < 0.07, 30, 42), []
figure, axes = plt.subplots(3, sharex=True, layout="constrained")
axes[0].plot(1e3 * t, target, ":", color="gray", label="target")
for model, style in ((plant, "k"), (rom, "--")):
    loop = ct.interconnect(
        [model.sample(Ts), pi], inputs="target", outputs=["voltage", "current", "duty"]
    )
    signals = ct.input_output_response(loop, t, target).outputs
    voltages.append(signals[0])
    for ax, signal, label in zip(axes, signals, ["Load [V]", "Inductor [A]", "Duty"], strict=True):
        ax.plot(1e3 * t, signal, style, label=f"{model.nstates} states")
        ax.set_ylabel(label)
axes[0].legend(ncols=3)
axes[2].set_xlabel("Time [ms]")
figure.savefig("converter.png")
print(f"the full converter ends at {voltages[0][-1]:.3f} V, for the target {target[-1]} V")
print(f"the two loops differ by {abs(voltages[0] - voltages[1]).max():.3f} V at most")

cb.export_c(rom, "converter.c", Ts)
print("the model is in converter.c and converter.h, and the plot in converter.png")
