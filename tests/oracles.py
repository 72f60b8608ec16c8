"""Slow, plain computations that share no code with the package, and small test systems."""

import itertools
import math

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.integrate import quad_vec, solve_ivp

import control_bilinear as cb

INTERVALS = [
    None,
    cb.TimeWindow(0, 0.8),
    cb.TimeWindow(0.3, 1.1),
    cb.TimeWindow(0.4, math.inf),
    cb.FrequencyBand(0, 1.5),
    cb.FrequencyBand(0.7, 2),
    cb.FrequencyBand(1, math.inf),
    cb.FrequencyBand(0, 0.5) | cb.FrequencyBand(2, 3),
]
#: One interval of each kind.
KINDS = [None, cb.TimeWindow(0, 0.8), cb.FrequencyBand(0.7, 2)]


def scalar(A=-1, N=1, B=1, C=1):
    """By default both Gramians and the norm are 1."""
    return cb.BilinearSS(A, N, B, C)


def pair():
    """Two states, of which the second is reached only through N."""
    return cb.BilinearSS([[-1, 0], [0, -2]], [[0, 0], [1, 0]], [[1], [0]], [[1, 1]])


def changed(sys, **matrices):
    return cb.BilinearSS(**({name: getattr(sys, name) for name in "ANBCDE"} | matrices))


def dense(M):
    return M.toarray() if sp.issparse(M) else np.asarray(M)


def mass(sys):
    return np.eye(sys.nstates) if sys.E is None else dense(sys.E)


def folded(sys):
    A, B, *N = (la.solve(mass(sys), dense(M)) for M in (sys.A, sys.B, *sys.N))
    return A, N, B, sys.C


def bands(interval):
    return list(interval) if isinstance(interval, cb.FrequencyBands) else [interval]


def _linear_step(A, interval):
    """The matrix that takes a raveled source to its integral over the interval."""
    eye = np.eye(len(A))
    K = np.kron(A, eye) + np.kron(eye, A)
    if interval is None:
        return -la.inv(K)
    if isinstance(interval, cb.TimeWindow):
        if math.isinf(interval.stop):
            return -la.solve(K, la.expm(K * interval.start))
        block = np.block([[K, np.eye(len(K))], [0 * K, 0 * K]])
        first, last = (la.expm(block * t) for t in (interval.start, interval.stop))
        return (last - first)[: len(K), len(K) :]
    F = sum(
        quad_vec(lambda w: la.inv(1j * w * eye - A).real / np.pi, b.low, b.high, epsrel=1e-12)[0]
        for b in bands(interval)
    )
    return -la.solve(K, np.kron(F, eye) + np.kron(eye, F))


def _kronecker(A, N, B, interval, terms):
    step = _linear_step(A, interval)
    loop, first = step @ sum(np.kron(Nk, Nk) for Nk in N), step @ (B @ B.T).ravel()
    if terms is None:
        return la.solve(np.eye(len(loop)) - loop, first).reshape(A.shape)
    return sum(np.linalg.matrix_power(loop, i) @ first for i in range(terms)).reshape(A.shape)


def gramians(sys, interval=None, terms=None):
    A, N, B, C = folded(sys)
    Q = _kronecker(A.T, [Nk.T for Nk in N], C.T, interval, terms)
    unfold = la.inv(mass(sys))
    return _kronecker(A, N, B, interval, terms), unfold.T @ Q @ unfold


def radius(sys, interval=None):
    A, N, _, _ = folded(sys)
    return abs(la.eigvals(_linear_step(A, interval) @ sum(np.kron(Nk, Nk) for Nk in N))).max()


def norm(sys, interval=None, terms=None):
    A, N, B, C = folded(sys)
    # The square of an error of 0 may round to either side.
    return math.sqrt(abs(np.trace(C @ _kronecker(A, N, B, interval, terms) @ C.T)))


def error(sys, rom, interval=None, terms=None):
    (A, N, B, C), (Ar, Nr, Br, Cr) = folded(sys), folded(rom)
    both = la.block_diag(A, Ar), list(map(la.block_diag, N, Nr))
    return norm(cb.BilinearSS(*both, np.vstack([B, Br]), np.hstack([C, -Cr])), interval, terms)


def simulate(sys, times, inputs, x0=0, method="DOP853"):
    """A tight integration, restarted at each sample, of samples (m, T) or a function."""
    A, N, B, C = folded(sys)

    def u(t):
        if callable(inputs):
            return np.atleast_1d(inputs(t))
        return np.array([np.interp(t, times, row) for row in np.atleast_2d(inputs)])

    def jacobian(t, x):
        return A + np.tensordot(u(t), N, 1)

    options = {"rtol": 1e-11, "atol": 1e-14} | ({} if method == "DOP853" else {"jac": jacobian})
    states = [x0 + np.zeros(len(A))]
    for span in itertools.pairwise(times):
        run = solve_ivp(
            lambda t, x: jacobian(t, x) @ x + B @ u(t), span, states[-1], method, **options
        )
        states.append(run.y[:, -1])
    return C @ np.transpose(states) + sys.D @ np.transpose([u(t) for t in times])


def assert_close(actual, expected, tol):
    """Equal up to `tol` times the largest expected entry."""
    actual, expected = dense(actual), dense(expected)
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tol * abs(expected).max())


def assert_same_system(actual, expected):
    for first, second in zip(
        *([s.A, *s.N, s.B, s.C, s.D, mass(s)] for s in (actual, expected)), strict=True
    ):
        np.testing.assert_array_equal(dense(first), dense(second), strict=True)


def assert_same_report(actual, expected):
    assert actual.interval == expected.interval
    for name, value in vars(expected).items():
        np.testing.assert_equal(getattr(actual, name), value, err_msg=name)
