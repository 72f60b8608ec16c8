"""Samples of a projection's error in the states, whose dominant directions extend the basis."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._linalg.matrices import Array
from .basis import Basis
from .inner_product import same
from .pencil import Solve

#: Error directions smaller than 1% of the largest are not added to the basis in the current round.
MIN_ERROR_FRACTION = 0.01
#: Relative state error, about 500 eps, below which a sample is only rounding error and gives no
#: useful direction for the basis.
_ROUNDING_LEVEL = 1e-13


class Residuals(NamedTuple):
    """Residual vectors E V w + B b + Σ N_k V n_k, stored as coefficients, with their shift.

    The columns of `on_mass`, `on_ports` and `on_couplings[k]` are w, b and n_k. If `adjoint`, the
    vectors are E' W w + C' b + Σ N_k' W n_k. The arrays are real: for a complex shift, each column
    of real parts is followed by the column of imaginary parts.
    """

    shift: complex
    adjoint: bool
    on_mass: Array
    on_ports: Array
    on_couplings: Array


class Sampler:
    """Estimates state errors from residuals, and adds the errors' directions to the basis."""

    def __init__(self, basis: Basis) -> None:
        self._basis, self._pencil = basis, basis.pencil
        self._rng = np.random.default_rng(0)
        self._samples, self._gram = np.zeros((0, 0)), np.zeros((0, 0))

    def squared_errors(self, parts: Sequence[Residuals]) -> list[float]:
        """Solve each part at its shift, and return the squared norm of what the basis misses of it.

        The solutions are kept for `grow`. To save memory, they overwrite the residual vectors in
        one shared array.
        """
        edges = np.cumsum([0, *(part.on_mass.shape[1] for part in parts)])
        samples = self._samples = np.empty((self._pencil.order, edges[-1]))
        for adjoint, group in itertools.groupby(range(len(parts)), lambda k: parts[k].adjoint):
            run = list(group)
            joined = (np.concatenate(Z, -1) for Z in zip(*(parts[k][2:] for k in run), strict=True))
            self._expand(samples[:, edges[run[0]] : edges[run[-1] + 1]], adjoint, *joined)
        blocks = list(zip(parts, np.split(samples, edges[1:-1], axis=1), strict=True))
        self._pencil.solve(
            [Solve(p.shift, X.view(complex) if p.shift.imag else X, p.adjoint) for p, X in blocks],
            overwrite=True,
        )
        for part, X in blocks:
            if part.adjoint and self._basis.product.trial is not same:
                X[:] = self._basis.product.trial(X)
        self._gram = self._basis.remainder(samples)
        return [float(squares.sum()) for squares in np.split(self._gram.diagonal(), edges[1:-1])]

    def _expand(
        self, out: Array, adjoint: bool, on_mass: Array, on_ports: Array, on_couplings: Array
    ) -> None:
        """Write the full-length residual vectors with these coefficients into `out`."""
        basis, pencil = self._basis, self._pencil
        trial, ports = (basis.W, basis.C.T) if adjoint else (basis.V, basis.B)
        if pencil.E is None:
            basis.tall(*trial.blocks, ports).times(np.vstack([on_mass, on_ports]), out)
        else:
            basis.tall(ports).times(on_ports, out)
            out += pencil.mass.times(trial.times(on_mass), adjoint)
        for operator, Z in zip(basis.N, on_couplings, strict=True):
            if Z.any():
                operator.add_product(out, trial, Z, adjoint)

    def grow(self, worthwhile: float = MIN_ERROR_FRACTION, weights: Array | None = None) -> bool:
        """Add the dominant directions of the error samples to the basis; return whether it grew.

        A direction is added if its singular value exceeds `worthwhile` times the largest, and the
        rounding level. `weights` scale the samples, column by column, before the directions are
        chosen.
        """
        size = len(self._basis)
        scales = np.ones((len(self._gram), 1)) if weights is None else weights[:, None]
        values, vectors = np.linalg.eigh(scales * self._gram * scales.T)
        kept = values > max(worthwhile**2 * values[-1], _ROUNDING_LEVEL**2)
        if kept.any():
            self._basis.extend(self._samples, scales * vectors[:, kept] / np.sqrt(values[kept]))
        self._samples = np.zeros((0, 0))
        return len(self._basis) > size
