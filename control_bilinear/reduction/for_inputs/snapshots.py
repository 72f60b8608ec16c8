"""Projections on the states that the training runs visit."""

import numpy as np
import scipy.linalg as la

from ..._linalg.matrices import biorthogonal
from ...equation.balancing import balance
from ...stepping.model import Model
from .plant_data import PlantData

#: The white noise in the adjoint runs, beside the outputs: errors are rougher than outputs are.
_NOISE = 3
#: The starts count this much beside all later states.
_START_SHARE = 0.01


class Snapshots:
    """The leading directions of the states, by their energy and by what the outputs see of them."""

    def __init__(self, source: PlantData) -> None:
        self._plant, held = source.plant, source.data.training.held
        X = source.states.reshape(-1, self._plant.order)
        starts = self._plant.starts
        P = X.T @ X / len(X) + _START_SHARE * starts.T @ starts / len(starts)
        # An error looks like an output, but the outputs' errors do not move together.
        rng, targets = np.random.default_rng(0), source.data.training.targets
        counts, drive = source.data.training.weights.any((1, 2)), np.zeros(targets.shape)
        targets = targets[counts]
        shuffled = rng.permuted(targets - targets.mean(0), axis=1)
        noise = _NOISE * targets.std() * rng.standard_normal(targets.shape)
        drive[counts] = shuffled * rng.choice([-1, 1], targets.shape[1:]) + noise
        L = held.on_rates(self._plant, held.respond(self._plant, drive)[1]).reshape(X.shape)
        self._balancing = balance(P, L.T @ L / len(L))
        self._E = np.eye(len(P))
        if source.energy is not None and np.linalg.eigvalsh(source.energy)[0] > 0:
            self._E = source.energy
        self._directions = la.eigh(self._E @ P @ self._E, self._E)[1][:, ::-1]

    @property
    def rank(self) -> int:
        """The order beyond which rounding leaves nothing to gain."""
        return self._balancing.rank

    def balanced(self, order: int) -> Model:
        """The truncation by the Gramians of the forward and the adjoint runs."""
        V, W = (M[:, :order] for M in self._balancing[1:])
        return self._plant.projected(V, biorthogonal(W, V))

    def galerkin(self, order: int) -> Model:
        """The orthogonal projection, which is stable under any input for a dissipative plant."""
        V = self._directions[:, :order]
        return self._plant.projected(V, self._E @ V)
