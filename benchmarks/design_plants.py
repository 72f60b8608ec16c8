"""Plants of design studies, and a large stiff one with many inputs, with their ranges."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.io import loadmat

import control_bilinear as cb


class Study(NamedTuple):
    """A plant, its inputs' range, a run's length (None: until it settles), and its start."""

    plant: cb.BilinearSS
    inputs: cb.InputRange
    horizon: float | None = None
    start: np.ndarray | None = None

    @property
    def options(self):
        """The keywords of `bilinear_reduce`."""
        window = {} if self.horizon is None else {"interval": cb.TimeWindow(0, self.horizon)}
        starts = {} if self.start is None else {"initial_states": self.start}
        return {"inputs": self.inputs, **window, **starts}


def faces(shape, axis):
    """The volumes before and after each inner face that lies across this axis."""
    cells = np.arange(np.prod(shape)).reshape(shape)
    return np.delete(cells, -1, axis).ravel(), np.delete(cells, 0, axis).ravel()


def conduction_through(before, after, conductances, n):
    """The heat that flows into each volume through these faces, per unit of temperature."""
    eye = sp.eye_array(n, format="csr")
    drops = eye[before] - eye[after]
    return -drops.T @ sp.diags_array(conductances) @ drops


def _regions(labels):
    """The conduction matrix of each region of a unit square; a face is half in each neighbour."""
    before, after = np.hstack([faces(labels.shape, axis) for axis in (0, 1)])
    inside = (labels.ravel() == np.arange(labels.max() + 1)[:, None]) / 2
    return [
        conduction_through(before, after, half[before] + half[after], labels.size) * labels.size
        for half in inside
    ]


def battery(across=4, along=14, upwards=12):
    """Twelve cells between aluminium fins on a cooled plate, in K; 11,956 volumes by default.

    Inputs 1 to 12 are the cells' heat in W, of which most arises near the top at one end. The last
    is the film coefficient to a coolant at 288 K, under half of the plate. Six sensors sit on top.
    """
    cell = np.append(np.repeat(np.arange(12), across + 1), -1)
    cell[:: across + 1] = -1
    dx, dy = np.where(cell < 0, 1e-3, 0.027 / across), np.full(along, 0.15 / along)
    dz = np.append([2e-3, 2e-3], np.full(upwards, 0.09 / upwards))
    sizes = np.array(np.meshgrid(dx, dy, dz, indexing="ij"))
    shape, volumes = sizes.shape[1:], sizes.prod(0)
    _, j, k = np.indices(shape)
    owner = np.where(k >= 2, cell[:, None, None], -1)
    top = 5 * (volumes / sizes[2] * (k == shape[2] - 1)).ravel()
    cooled = (volumes / sizes[2] * (k == 0) * (j < along / 2)).ravel()
    A = -sp.diags_array(top)
    for axis, conductivity in enumerate([1, 25, 25]):
        halves = (sizes[axis] ** 2 / (2 * volumes * np.where(owner < 0, 200, conductivity))).ravel()
        before, after = faces(shape, axis)
        A = A + conduction_through(before, after, 1 / (halves[before] + halves[after]), owner.size)
    density = 1 + 2 * (j / along) * (k / shape[2]) ** 2
    heat = np.array([(density * (owner == c)).ravel() for c in range(12)]).T
    C = np.zeros((6, *shape))
    for sensor, c in enumerate([0, 2, 5, 6, 9, 11]):
        C[sensor, c * (across + 1) + 1 + across // 2, (2 * sensor + 1) * along // 12, -1] = 1
    plant = cb.BilinearSS(
        A,
        [None] * 12 + [-sp.diags_array(cooled)],
        np.column_stack([heat / heat.sum(0), 288 * cooled]),
        C.reshape(6, -1),
        E=sp.diags_array((np.where(owner < 0, 2.4e6, 2.5e6) * volumes).ravel()),
        drift=298 * top,
        name="battery",
    )
    inputs = cb.InputRange([0] * 12 + [200], [30] * 12 + [3000])
    return Study(plant, inputs, 3600.0, np.full(owner.size, 298.0))


def fin(k=48):
    """A post between three layers, on k × k volumes of the unit square.

    The parameters are the layers' conductivities, and the film coefficient of the sides and the
    top. The last input heats the post's foot, whose mean temperature is the output.
    """
    row, column = np.indices((k, k))
    post = abs((column + 0.5) / k - 0.5) < 0.1
    A, *layers = _regions(np.where(post, 0, 1 + 3 * row // k))
    film = -k * sp.diags_array((1.0 * (column == 0) + (column == k - 1) + (row == k - 1)).ravel())
    foot = (post & (row == 0)).ravel() * 1.0
    B = np.outer(k * foot, np.eye(5)[4])
    plant = cb.BilinearSS(A, [*layers, film, None], B, foot / foot.sum(), name="fin")
    inputs = cb.InputRange([0.1] * 3 + [0.01, 0], [10] * 3 + [1, 1], bandwidth=[0] * 4 + [None])
    return Study(plant, inputs)


def conduction(k=40):
    """The unit square on k × k volumes, at zero around its edge.

    The parameters are the conductivities of its left and right thirds. The last input heats a patch
    across the left interface, and the output is the mean temperature of the middle third.
    """
    row, column = np.indices((k, k))
    labels = np.array([1, 0, 2])[3 * column // k]
    edges = 2.0 * k * k * (1.0 * (row % (k - 1) == 0) + (column % (k - 1) == 0))
    A, *sides = (
        inner - sp.diags_array((edges * (labels == region)).ravel())
        for region, inner in enumerate(_regions(labels))
    )
    patch = (abs((column + 0.5) / k - 0.3) < 0.15) & (abs((row + 0.5) / k - 0.4) < 0.15)
    B, middle = np.outer(patch.ravel(), np.eye(3)[2]), (labels == 0).ravel()
    plant = cb.BilinearSS(A, [*sides, None], B, middle / middle.sum(), name="conduction")
    return Study(plant, cb.InputRange([0.1, 0.1, 0], [10, 10, 1], bandwidth=[0, 0, 300]))


def thermal_block(lowest=0.01):
    """The MOR Wiki's thermal block (Rave, Saak), or None without CONTROL_BILINEAR_DATA.

    The parameter scales the conductivities of its four discs. The second input is the heat.
    """
    folder = os.environ.get("CONTROL_BILINEAR_DATA")
    if not folder:
        return None
    file = loadmat(Path(folder, "thermal_block_7488.mat"))
    N = sum(0.2 * k * file[f"A{k}"] for k in range(1, 5))
    B = sp.csc_array(file["B"]) @ np.eye(1, 2, 1)
    plant = cb.BilinearSS(file["A0"], [N, None], B, file["C"], E=file["E"], name="thermal_block")
    return Study(plant, cb.InputRange([lowest, 0], [100, 1], bandwidth=[0, None]), 1.0)
