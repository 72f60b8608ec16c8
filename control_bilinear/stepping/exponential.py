"""The exact step of a linear model, as exp(X) - I.

It is a Taylor polynomial of X / 2^s, followed by s doublings F <- 2 F + F F. Unlike the squaring
of exp(X), this keeps the digits of slow modes beside fast ones. The exported C does the same.
"""

import math

import numpy as np

from .._linalg.matrices import Array

#: The Taylor coefficients 1/1! to 1/12!, in groups that multiply X, X² and X³.
TAYLOR = np.reshape([1 / math.factorial(k) for k in range(1, 13)], (4, 3))
#: Up to this norm, the polynomial is exact to rounding: 0.25^13 / 13! is 2e-18.
REACH = 0.25


def expm1(X: Array) -> Array:
    """The top rows of exp(M) - I, where M is X = [A B] above rows of zeros. X may be a stack."""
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
    """`expm1` of 2 X, from that of X."""
    return F[..., : F.shape[-2]] @ F + 2 * F
