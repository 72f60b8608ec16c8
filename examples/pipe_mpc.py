"""An MPC in CasADi's Opti, on a few states, holds the outlet of a heated pipe at its target.

It needs CasADi: pip install casadi.
"""

import casadi as ca
import numpy as np
import scipy.sparse as sp

import control_bilinear as cb

AMBIENT, PERIOD, HORIZON = 293, 5.0, 12  # in K, s and periods
LOW, HIGH = np.array([[0.04, 0], [0.1, 230]])  # the flow in kg/s, and the heater in V


def build_pipe(n=150):
    """n cells of water in n cells of a heated wall, in kelvin. The output is the outlet."""
    eye, zero = sp.eye_array(n), sp.csc_array((n, n))
    differences = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
    wall = -0.2 * n * differences.T @ differences - 6 / n * eye
    transport = sp.block_diag([4180 * (sp.eye_array(n, k=-1) - eye), zero])
    B = np.zeros((2 * n, 3))
    B[0, 0], B[n:, 2] = 4180 * AMBIENT, 1 / n
    pipe = cb.BilinearSS(
        sp.block_diag([zero, wall]),
        [transport, sp.kron([[-1, 1], [1, -1]], eye / n), None],
        B,
        np.eye(2 * n)[n - 1],
        E=sp.diags_array(np.repeat([8000 / n, 5000 / n], n)),
        drift=np.repeat([0, 6 / n * AMBIENT], n),
        outputs="outlet",
    )
    return cb.map_inputs(pipe, ["flow", "6000 * flow**0.8", "volts**2 / 12"], ["flow", "volts"])


def controller(step, order):
    """A function from the state, the flow, the target and the last voltage to the next voltage."""
    opti = ca.Opti()
    volts = opti.variable(HORIZON)
    start, flow, target, last = (opti.parameter(size) for size in (order, 1, 1, 1))
    x, cost = start, 1e-4 * ca.sumsqr(ca.diff(ca.vertcat(last, volts)))
    for k in range(HORIZON):
        x, outlet = step(x, ca.vertcat(flow, volts[k]))
        cost += (outlet - target) ** 2
    opti.minimize(cost)
    opti.subject_to(opti.bounded(LOW[1], volts, HIGH[1]))
    opti.set_initial(volts, 150)
    opti.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes"})
    return opti.to_function("mpc", [start, flow, target, last], [volts[0]])


def main():
    rig, limits = build_pipe(), cb.InputRange(LOW, HIGH, bandwidth=[0.1, None])
    rom = cb.bilinear_reduce(
        rig, 4, inputs=limits, interval=cb.TimeWindow(0, 150), initial_states=AMBIENT
    )
    print(rom.reduction, end="\n\n")
    step = cb.to_casadi(rom, PERIOD)
    mpc = controller(step, rom.nstates)

    # The demand for water swings. The measured outlet corrects the target for the model's error.
    t, target = PERIOD * np.arange(60), 301
    field, x, volts = np.full(rig.nstates, AMBIENT), rom.reduction.project(AMBIENT), 0
    plant, outlets = rig.sample(PERIOD), []
    for flow in 0.07 + 0.02 * np.sin(t / 40):
        outlets.append(rig.output(0, field, [flow, volts])[0])
        bias = outlets[-1] - step(x, [flow, volts])[1]
        volts = float(mpc(x, flow, target - bias, volts))
        field, x = plant.dynamics(0, field, [flow, volts]), step(x, [flow, volts])[0]
    miss = abs(np.array(outlets) - target)[t >= 100].max()
    print(f"from 100 s on, the full pipe is within {miss:.2f} K of its target, {target} K")


if __name__ == "__main__":
    main()
