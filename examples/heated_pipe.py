"""A heated pipe, from its physics to a loop that holds its outlet temperature."""

import control as ct
import numpy as np
import scipy.sparse as sp

import control_bilinear as cb

# The states are n cells of water and n of wall, in kelvin. The equations are bilinear in the mass
# flow, the film coefficient, the flow times the inlet temperature, and the heater's power.
n = 30
eye, zero = sp.eye_array(n), sp.csc_array((n, n))
along = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
B = np.zeros((2 * n, 4))
B[0, 2], B[n:, 3] = 4180, 1 / n
pipe = cb.BilinearSS(
    A=sp.block_diag([zero, -0.2 * n * along.T @ along - 6 / n * eye]),
    N=[
        sp.block_diag([4180 * (sp.eye_array(n, k=-1) - eye), zero]),
        sp.kron([[-1, 1], [1, -1]], eye / n),
        None,
        None,
    ],
    B=B,
    C=np.eye(2 * n)[n - 1],
    E=sp.diags_array(np.repeat([8000 / n, 5000 / n], n)),
    drift=np.repeat([0, 6 / n * 293], n),
    inputs=["mass", "film", "enthalpy", "heat"],
    outputs="outlet",
)
formulas = {
    "mass": "flow",
    "film": "6000 * flow**0.8",
    "enthalpy": "flow * inlet",
    "heat": "volts**2 / 12",
}
rig = cb.map_inputs(pipe, formulas, ["flow", "inlet", "volts"], name="rig")

limits = cb.InputRange([0.02, 283, 0], [0.2, 303, 230])
rom = cb.bilinear_reduce(rig, 8, interval=cb.TimeWindow(0, 300), inputs=limits, initial_states=293)
print(rom.reduction, end="\n\n")

# A PI controller, tuned on the model's gain and mean delay from the volts to the outlet.
linear = rom.linearize(rom.operating_point([0.1, 290, 200]))[0, 2]
gain = linear.dcgain()
delay = (linear.C @ np.linalg.matrix_power(linear.A, -2) @ linear.B).item() / gain
controller = ct.nlsys(
    lambda t, x, u, params: 0.6 * (298 - u) / (gain * delay),
    lambda t, x, u, params: np.clip(x + 0.5 * (298 - u) / gain, 0, 230),
    states=1,
    inputs="outlet",
    outputs="volts",
)

t = np.linspace(0, 300, 301)
disturbances, outlets = [np.where(t < 100, 0.1, 0.08), 290 + 0 * t], []
for plant, start in ((rig, np.full(2 * n, 293)), (rom, rom.reduction.project(293))):
    loop = ct.interconnect([plant, controller], inputs=["flow", "inlet"], outputs="outlet")
    response = ct.input_output_response(
        loop,
        t,
        disturbances,
        [start, 200],
        solve_ivp_method="LSODA",
        solve_ivp_kwargs={"rtol": 1e-6},
    )
    outlets.append(response.outputs[0])
print(f"in the loop, the full pipe's outlet ends at {outlets[0][-1]:.2f} K")
print(f"the loops with the pipe and with the model differ by {np.ptp(outlets, axis=0).max():.2g} K")
