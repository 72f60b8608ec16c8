"""Plants as engineers have them, in physical units, for the benchmarks and the tests."""

import runpy
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import control_bilinear as cb


def variable_damper(masses=50):
    """A chain of unit masses and springs of 1e4, fixed at one end.

    The input `damper`, in [0, 400], is a damper from the mass a fifth of the way along to the
    ground. The input `force` pushes the free end, whose position is the output.
    """
    stretch = np.eye(masses) - np.eye(masses, k=-1)
    M, K = np.eye(masses), 1e4 * stretch.T @ stretch
    held, end = M[masses // 5 - 1], M[-1]
    return cb.second_order(
        M,
        0.02 * M + 5e-4 * K,
        K,
        np.outer(end, [0, 1]),
        end,
        N_damping=[np.diag(held), None],
        name="variable_damper",
        inputs=["damper", "force"],
        outputs="position",
    )


class CoolingPlate(NamedTuple):
    """A plant, its hot start in K, its inputs' range, its mesh, and a run's length in s."""

    plant: cb.BilinearSS
    start: np.ndarray
    inputs: cb.InputRange
    mesh: object
    horizon: float


def cooling_plate(nodes=5000):
    """The plate of examples/cooling_plate.py, on about `nodes` nodes. It needs scikit-fem."""
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "cooling_plate.py"))
    plant, start, mesh = example["build_plate"](nodes)
    return CoolingPlate(plant, start, cb.InputRange(example["LOW"], example["HIGH"]), mesh, 60.0)


def rc_matrices(nodes, floating=0):
    """The arguments of `descriptor` for `rc_network`."""
    rng, side = np.random.default_rng(0), int(np.sqrt(nodes))
    eye = sp.eye_array(nodes, format="csr")
    along = np.flatnonzero(np.arange(1, nodes) % side)
    branches = sp.vstack([eye[along] - eye[along + 1], eye[:-side] - eye[side:]])
    G = branches.T @ sp.diags_array(rng.uniform(0.5e-3, 2e-3, branches.shape[0])) @ branches
    pairs = np.add.outer([1, 2], 2 * rng.permutation(nodes // 2 - 1)[:floating])
    bare = rng.permutation(np.setdiff1d(np.arange(1, nodes - 1), pairs))[: nodes // 10]
    grounded = np.setdiff1d(np.arange(nodes), np.append(bare, pairs))
    plates = sp.vstack([eye[grounded], eye[pairs[0]] - eye[pairs[1]]])
    farads = rng.uniform(0.5e-6, 2e-6, plates.shape[0]) / nodes
    first, last = eye[[0]], eye[[-1]]
    return {
        "E": plates.T @ sp.diags_array(farads) @ plates,
        "A": -G - 1e-3 * first.T @ first,
        "N": [None, -1e-3 * last.T @ last],
        "B": 1e-3 * first.T @ np.eye(1, 2),
        "C": eye[[nodes - 1, bare[0]]],
    }


def rc_network(nodes, floating=0):
    """A square grid of resistors near 1 kΩ, with about 1 µF in all from its nodes to the ground.

    A tenth of the nodes have no capacitor, and `floating` pairs of neighbours have only one between
    them. The input `source`, in [0, 1] V, feeds one corner through 1 kΩ. The input `load`, in
    [0, 1] mS, drains the last node. The outputs are the voltages there and at a node without a
    capacitor. It settles in some 20 ms.
    """
    return cb.descriptor(
        **rc_matrices(nodes, floating),
        name="rc_network",
        inputs=["source", "load"],
        outputs=["far", "bare"],
        states=[f"v{i}" for i in range(nodes)],
    )
