"""The exact time step of a linear model, computed as F = exp(X) - I.

F is a Taylor polynomial of X / 2^s, followed by s doublings F <- 2 F + F F. Squaring exp(X) would
lose the digits of slow modes beside fast ones; doubling F keeps them. The exported C code uses the
same algorithm.
"""

import math

import numpy as np

from .._linalg.matrices import Array

#: The Taylor coefficients 1/1! to 1/12!. Row j multiplies X^(3j) times X, X² and X³.
TAYLOR = np.reshape([1 / math.factorial(k) for k in range(1, 13)], (4, 3))
#: Largest norm of X at which the Taylor polynomial is exact to rounding: 0.25^13 / 13! is 2e-18.
REACH = 0.25


def expm1(X: Array) -> Array:
    """The top n rows of exp(M) - I for M = [A B; 0 0], given X = [A B] or a stack of such X."""
    n = X.shape[-2]
    halvings = max(math.frexp(abs(X[..., :n]).sum(-1).max(initial=0) / REACH)[1], 0)
    X = X * 0.5**halvings
    square = X[..., :n] @ X
    cube = X[..., :n] @ square
    groups = (TAYLOR @ np.array([X, square, cube]).reshape(3, -1)).reshape(len(TAYLOR), *X.shape)
    F = groups[-1]
    for group in groups[-2::-1]:
        F = cube[..., :n] @ F + group
    for _ in range(halvings):
        F = doubled(F)
    return F


def doubled(F: Array) -> Array:
    """`expm1(2 X)`, given F = `expm1(X)`."""
    return F[..., : F.shape[-2]] @ F + 2 * F
