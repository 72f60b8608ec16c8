"""A power module in °C, by finite volumes: two dies on a ceramic substrate and a cooled plate."""

import numpy as np
import scipy.sparse as sp
from design_plants import conduction_through, faces

import control_bilinear as cb

#: From the bottom: each layer's thickness in mm, its W/mK and MJ/m³K, and its volumes upwards. The
#: last two layers, the die attach and the die, lie only where the dies are.
LAYERS = [
    (3, 390, 3.45, 2),
    (0.2, 55, 1.7, 1),
    (0.3, 390, 3.45, 1),
    (0.32, 80, 2.2, 1),
    (0.3, 390, 3.45, 1),
    (0.05, 150, 2.4, 1),
    (0.18, 300, 2.2, 1),
]
#: The widths of the strips in mm, each with its volumes; the dies lie in the strips of 5 mm.
ALONG, ACROSS = [(11, 4), (5, 5), (4, 2), (5, 5), (11, 4)], [(9.5, 4), (5, 5), (9.5, 4)]
#: Two currents in A, the flow in l/min, and the coolant in °C; and the start in °C.
LIMITS, START = cb.InputRange([0, 0, 2, 20], [100, 100, 10, 70]), 40


def _widths(strips, refinement):
    """The widths of the volumes in m, and the strip that each lies in."""
    counts = [max(round(strip[-1] * refinement), 1) for strip in strips]
    sizes = np.array([strip[0] for strip in strips]) / counts / 1000
    return np.repeat(sizes, counts), np.repeat(np.arange(len(strips)), counts)


def power_module(refinement=1.0, whole_tops=False):
    """The module with 1,661 states; a `refinement` of 2.2 gives ten times as many.

    The outputs are the centres of the dies' tops, or with `whole_tops` all of their volumes, and a
    thermistor with a lag of 1 s on a corner of the upper copper.
    """
    (dx, column), (dy, row), (dz, layer) = (_widths(s, refinement) for s in (ALONG, ACROSS, LAYERS))
    sizes = np.array(np.meshgrid(dx, dy, dz, indexing="ij"))
    shape, volumes = sizes.shape[1:], sizes.prod(0)
    i, j, k = np.indices(shape)
    conductivity, capacity = np.array(LAYERS)[layer[k], 1], 1e6 * np.array(LAYERS)[layer[k], 2]
    dies = [(column[i] == strip) & (row[j] == 1) for strip in (1, 3)]
    solid = ((layer[k] < 5) | dies[0] | dies[1]).ravel()
    A = sp.csr_array((solid.size, solid.size))
    for axis in range(3):
        halves = (sizes[axis] ** 2 / (2 * volumes * conductivity)).ravel()
        before, after = faces(shape, axis)
        conductances = (solid[before] & solid[after]) / (halves[before] + halves[after])
        A = A + conduction_through(before, after, conductances, solid.size)

    def states(values):
        """Values on the volumes as a vector of the states, whose last is the thermistor."""
        return np.append(np.ravel(values)[solid], 0)

    areas, n = volumes / sizes[2], solid.sum() + 1
    tops = [states(areas * die * (k == shape[2] - 1)) for die in dies]
    losses, cooled = [0.008 * top / top.sum() for top in tops], states(areas * (k == 0))
    corner = states((i == 0) & (j == 0) & (k == np.flatnonzero(layer == 4)[-1]))
    lag = sp.csr_array(np.eye(1, n, n - 1).T) @ sp.csr_array(corner - np.eye(1, n, n - 1))
    nodes = [np.flatnonzero(top) for top in tops]
    seen = np.concatenate(nodes) if whole_tops else [some[len(some) // 2] for some in nodes]
    core = cb.BilinearSS(
        sp.block_diag([A[solid][:, solid], [[0]]]) + lag,
        [*(sp.diags_array(0.005 * loss) for loss in losses), -sp.diags_array(cooled), None],
        np.column_stack([*((1 - 0.005 * 25) * loss for loss in losses), 0 * cooled, cooled]),
        sp.eye_array(n, format="csr")[np.append(seen, n - 1)],
        E=sp.diags_array(states(capacity * volumes) + np.eye(1, n, n - 1)[0]),
        outputs=[*(f"die_{index + 1}" for index in range(len(seen))), "ntc"],
    )
    film = "4000 * flow**0.6"
    formulas = ["current_1**2", "current_2**2", film, f"{film} * coolant"]
    return cb.map_inputs(
        core, formulas, ["current_1", "current_2", "flow", "coolant"], name="module"
    )
