"""The modes that neither the inputs, the drift nor the initial states excite."""

from collections.abc import Callable

import numpy as np

from .._linalg.eigenspace import unseen
from .._linalg.matrices import EPS, TINY, Array
from ..system.dynamics import Dynamics

#: The limit on the Volterra terms searched for an excitation; each costs two solves.
_DEPTH = 12
#: An excitation must be this many times its estimated rounding error, which is a random draw.
MARGIN = 100


def sources_of(plant: Dynamics, starts: Array) -> tuple[Array, Array]:
    """The forcing of x - mean(starts), as columns, and the absolute sums of their terms."""
    assert plant.E is not None
    centre, drift = starts.mean(1), 0 if plant.drift is None else plant.drift
    B, sizes = inputs_about(plant, centre)
    return (
        np.column_stack([B, drift + plant.A @ centre, plant.E @ (starts - centre[:, None])]),
        np.column_stack(
            [sizes, abs(drift) + abs(plant.A) @ abs(centre), abs(plant.E) @ abs(starts)]
        ),
    )


def inputs_about(plant: Dynamics, centre: Array) -> tuple[Array, Array]:
    """The B of the deviations from a state x, and its absolute sums |b_k| + |N_k| |x|."""
    sizes = plant._replace(B=abs(plant.B), N=tuple(map(abs, plant.N)))
    return plant.input_matrix(centre), sizes.input_matrix(abs(centre))


def unexcited(
    plant: Dynamics,
    sources: Array,
    sizes: Array,
    left: Array,
    resolvent: Callable[[Array], Array],
    tol: float,
) -> Array:
    """The l in span(left) with l' E x = 0, for random states x of each Volterra term.

    A random perturbation of the size of rounding is propagated too, as an error estimate.
    """
    assert plant.E is not None
    rng, width = np.random.default_rng(0), left.shape[1] + 2
    functionals, triangle = np.linalg.qr(plant.E.T @ left)
    conditions, matrices = np.zeros((0, left.shape[1])), (plant.E, *plant.N)
    if sources.shape[1] > _DEPTH * width:
        mix = rng.standard_normal((sources.shape[1], width)) / (sizes.max(0)[:, None] + TINY)
        sources, sizes = sources @ mix, sizes @ abs(mix)
    noise = np.zeros(sources.shape)
    for _ in range(_DEPTH):
        X = resolvent(sources)
        noise = resolvent(noise + EPS * sizes * rng.standard_normal(X.shape))
        noise += tol / MARGIN * abs(X) * rng.standard_normal(X.shape)
        lengths, errors = np.linalg.norm(X, axis=0), np.linalg.norm(noise, axis=0) + TINY
        conditions = np.vstack([conditions, (X / errors).T @ functionals])
        null = unseen(conditions, MARGIN * np.sqrt(len(conditions)))
        real = lengths > MARGIN * errors
        if not (null.size and real.any()):
            break
        mix = rng.standard_normal((real.sum(), width)) / errors[real, None]
        X, noise, along = X[:, real] @ mix, noise[:, real] @ mix, functionals @ null
        # Project out the unexcited modes, where rounding errors would grow from term to term.
        taken, stray = (along.conj() @ (along.T @ Z) for Z in (X, noise))
        # What is taken may be the error of the modes themselves, so it counts as noise: but only
        # up to a small share of that, as a weak excitation must not hide its own later terms.
        share = np.linalg.norm(noise) / (MARGIN * np.linalg.norm(taken) + TINY**0.5)
        X, noise = X - taken, noise - stray + min(share, 1) * taken
        sources, noise = (np.hstack([M @ Z for M in matrices]) for Z in (X, noise))
        sizes = np.hstack([abs(M) @ abs(X) for M in matrices])
    return left @ np.linalg.solve(triangle, null)
