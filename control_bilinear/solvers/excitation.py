"""A randomized test for the modes that no input, drift or initial state excites."""

from collections.abc import Callable

import numpy as np

from .._linalg.eigenspace import unseen
from .._linalg.matrices import EPS, TINY, Array
from ..system.dynamics import Dynamics

#: Number of Volterra terms that are searched for an excitation. Each term costs two solves.
_MAX_TERMS = 12
#: Ratio of a mode's response to its estimated rounding error above which the mode counts as
#: excited. The ratio is large because that estimate comes from a random perturbation.
MIN_SIGNAL_TO_NOISE = 100


def sources_of(plant: Dynamics, starts: Array) -> tuple[Array, Array]:
    """Return the vectors that drive the deviation x - c, where c is the mean of the `starts`.

    The first array has the columns b_k + N_k c, drift + A c, and E (x0 - c) for each initial state
    x0. The second has the same sums with every term in absolute value, which set the scale of their
    rounding errors.
    """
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
    """Return the input matrix for the deviation from the state c = `centre`, and its magnitudes.

    Column k of the first is b_k + N_k c. Column k of the second is |b_k| + |N_k| |c|, which sets
    the scale of the rounding error in the first.
    """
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
    """Return a basis of the left eigenvectors l in span(`left`) whose modes are never excited.

    A mode is unexcited if l' E x = 0, up to rounding, for random states x drawn from each Volterra
    term. `sources` and `sizes` are as from `sources_of`, and `resolvent` applies (s E - A)⁻¹ at a
    fixed shift s. To estimate the rounding error in x, a random perturbation of the size of
    rounding is propagated along with x.
    """
    assert plant.E is not None
    rng, width = np.random.default_rng(0), left.shape[1] + 2
    functionals, triangle = np.linalg.qr(plant.E.T @ left)
    conditions, matrices = np.zeros((0, left.shape[1])), (plant.E, *plant.N)
    if sources.shape[1] > _MAX_TERMS * width:
        mix = rng.standard_normal((sources.shape[1], width)) / (sizes.max(0)[:, None] + TINY)
        sources, sizes = sources @ mix, sizes @ abs(mix)
    noise = np.zeros(sources.shape)
    for _ in range(_MAX_TERMS):
        X = resolvent(sources)
        noise = resolvent(noise + EPS * sizes * rng.standard_normal(X.shape))
        noise += tol / MIN_SIGNAL_TO_NOISE * abs(X) * rng.standard_normal(X.shape)
        lengths, errors = np.linalg.norm(X, axis=0), np.linalg.norm(noise, axis=0) + TINY
        conditions = np.vstack([conditions, (X / errors).T @ functionals])
        null = unseen(conditions, MIN_SIGNAL_TO_NOISE * np.sqrt(len(conditions)))
        real = lengths > MIN_SIGNAL_TO_NOISE * errors
        if not (null.size and real.any()):
            break
        mix = rng.standard_normal((real.sum(), width)) / errors[real, None]
        X, noise, along = X[:, real] @ mix, noise[:, real] @ mix, functionals @ null
        # Project out the unexcited modes, where rounding errors would grow from term to term.
        taken, stray = (along.conj() @ (along.T @ Z) for Z in (X, noise))
        # The removed part `taken` may come from errors in the eigenvectors, so add it to the noise.
        # Limit the addition to a small fraction of the present noise: otherwise a weak but true
        # excitation would raise the noise enough to hide itself in later terms.
        share = np.linalg.norm(noise) / (MIN_SIGNAL_TO_NOISE * np.linalg.norm(taken) + TINY**0.5)
        X, noise = X - taken, noise - stray + min(share, 1) * taken
        sources, noise = (np.hstack([M @ Z for M in matrices]) for Z in (X, noise))
        sizes = np.hstack([abs(M) @ abs(X) for M in matrices])
    return left @ np.linalg.solve(triangle, null)
