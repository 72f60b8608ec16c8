"""Plants whose inputs enter through formulas: a heated pipe, and a converter with tied duties."""

import numpy as np
import scipy.sparse as sp

import control_bilinear as cb

PIPE_FORMULAS = {"mass": "flow", "film": "6000 * flow**0.8", "enthalpy": "flow * inlet"}
#: The flow in kg/s, the inlet in K, and the heater in W or in V.
PIPE_LIMITS = cb.InputRange([0.02, 283, 0], [0.2, 303, 3000])
PIPE_VOLTS_LIMITS = cb.InputRange([0.02, 283, 0], [0.2, 303, 230])
PIPE_WINDOW, AMBIENT = cb.TimeWindow(0, 300), 293


def pipe(n=150):
    """Water in a heated wall, with n cells of each, in kelvin. Its four inputs are independent."""
    eye, zero = sp.eye_array(n), sp.csc_array((n, n))
    differences = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
    wall = -0.2 * n * differences.T @ differences - 6 / n * eye
    transport = sp.block_diag([4180 * (sp.eye_array(n, k=-1) - eye), zero])
    film = sp.kron([[-1, 1], [1, -1]], eye / n)
    B, C = np.zeros((2 * n, 4)), np.zeros((2, 2 * n))
    B[0, 2], B[n:, 3] = 4180, 1 / n
    C[0, n - 1] = C[1, n + 3 * n // 4] = 1
    return cb.BilinearSS(
        sp.block_diag([zero, wall]),
        [transport, film, None, None],
        B,
        C,
        E=sp.diags_array(np.repeat([8000 / n, 5000 / n], n)),
        drift=np.repeat([0, 6 / n * AMBIENT], n),
        name="pipe",
        inputs=["mass", "film", "enthalpy", "heat"],
        outputs=["outlet", "wall"],
    )


def pipe_rig(n=150):
    """The pipe in its flow, inlet temperature and heat."""
    return cb.map_inputs(pipe(n), PIPE_FORMULAS, ["flow", "inlet", "heat"], name="rig")


def pipe_with_volts(n=150):
    """The same with a heater of 12 ohms."""
    formulas = PIPE_FORMULAS | {"heat": "volts**2 / 12"}
    return cb.map_inputs(pipe(n), formulas, ["flow", "inlet", "volts"], name="rig")


def buck(sections=12):
    """An averaged two-phase buck converter, with an input filter and a cable to its load."""
    states = ["i_f", "v_f", "i_1", "i_2", "v_0"]
    states += [f"{kind}_{s}" for s in range(1, sections + 1) for kind in "jv"]
    n = len(states)
    A, N = np.zeros((n, n)), np.zeros((2, n, n))
    A[4:, 4:] = np.eye(n - 4, k=-1) - np.eye(n - 4, k=1)
    A[0, 1], A[1, 0], A[2:4, 4], A[4, 2:4] = -1, 1, -1, 1
    A -= np.diag([0.05, 0, 0.01, 0.01, 0] + [0.01, 0] * sections)
    A[-1, -1] = -1 / 5
    for Nk, phase in zip(N, (2, 3), strict=True):
        Nk[1, phase], Nk[phase, 1], Nk[phase, phase] = -1, 1, -0.02
    return cb.BilinearSS(
        A,
        N,
        None,
        np.eye(n)[2],
        E=np.diag([10e-6, 20e-6, 47e-6, 47e-6, 22e-6] + [5e-6] * 2 * sections),
        drift=48 * np.eye(n)[0],
        name="buck",
        inputs=["d_1", "d_2"],
        outputs="i_1",
        states=states,
    )


def tied_buck(sections=12):
    """The converter with one duty for both phases."""
    return cb.map_inputs(buck(sections), ["duty", "duty"], ["duty"], name="tied")
