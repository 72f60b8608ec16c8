import math

import control as ct
import numpy as np
import oracles
import pytest
import scipy.linalg as la
from oracles import INTERVALS, KINDS, assert_close, changed, folded, pair, scalar
from plants import random_plant
from scipy.integrate import quad_vec

import control_bilinear as cb
from control_bilinear.equation.gramians import Gramians
from control_bilinear.equation.realization import Couplings, Realization
from control_bilinear.equation.schur import SchurForm
from control_bilinear.equation.spec import NormSpec


@pytest.mark.parametrize("interval", INTERVALS, ids=str)
@pytest.mark.parametrize("terms", [None, 3])
@pytest.mark.parametrize("n", [5, 13])  # one linear system, and the series
def test_against_a_kronecker_solve(n, terms, interval):
    sys = random_plant(n, 2, 3, mass=True)
    P, Q = oracles.gramians(sys, interval, terms)
    for kind, expected in (("c", P), ("o", Q)):
        assert_close(cb.gram(sys, kind, interval, terms=terms), expected, 1e-10)
        R = cb.gram(sys, kind + "f", interval, terms=terms)
        assert_close(R.T @ R, expected, 1e-10)
    hsv = np.sqrt(np.sort(abs(la.eigvals(P @ sys.E.T @ Q @ sys.E)))[::-1])
    assert_close(cb.hankel_singular_values(sys, interval, terms=terms), hsv, 1e-7)
    norm = math.sqrt(np.trace(sys.C @ P @ sys.C.T))
    assert cb.h2_norm(sys, interval, terms=terms) == pytest.approx(norm, rel=1e-10)
    assert cb.series_radius(sys, interval) == pytest.approx(oracles.radius(sys, interval), rel=1e-8)


@pytest.mark.parametrize("interval", [None, cb.TimeWindow(0.2, 1), cb.FrequencyBand(1, 3)], ids=str)
def test_two_terms_against_quadrature(interval):
    sys = random_plant(4, mass=True)
    A, N, B, C = folded(sys)

    def integral(A, M):
        if isinstance(interval, cb.FrequencyBand):
            limits, factor = (interval.low, interval.high), 1 / np.pi
        else:
            limits, factor = (interval.start, interval.stop) if interval else (0, 80), 1

        def integrand(s):
            K = la.expm(A * s) if factor == 1 else la.inv(1j * s * np.eye(4) - A)
            return factor * (K @ M @ K.conj().T).real

        return quad_vec(integrand, *limits, epsrel=1e-11)[0]

    def two_terms(A, N, B):
        first = integral(A, B @ B.T)
        return first + integral(A, sum(Nk @ first @ Nk.T for Nk in N))

    assert_close(cb.gram(sys, "c", interval, terms=2), two_terms(A, N, B), 1e-9)
    Q = sys.E.T @ cb.gram(sys, "o", interval, terms=2) @ sys.E
    assert_close(Q, two_terms(A.T, [Nk.T for Nk in N], C.T), 1e-9)


def test_blocked_solves_leave_no_residual():
    sys = random_plant(130, mass=True)
    P, Q = cb.gram(sys, "c"), cb.gram(sys, "o")
    left = sys.A @ P @ sys.E.T + sys.E @ P @ sys.A.T + sum(N @ P @ N.T for N in sys.N)
    assert_close(left, -sys.B @ sys.B.T, 1e-11)
    left = sys.A.T @ Q @ sys.E + sys.E.T @ Q @ sys.A + sum(N.T @ Q @ N for N in sys.N)
    assert_close(left, -sys.C.T @ sys.C, 1e-11)


def test_linear_systems_agree_with_python_control():
    sys = random_plant(9, mass=True).linear_part()
    for kind in "co":
        assert_close(cb.gram(sys, kind), ct.gram(sys, kind), 1e-11)
    assert cb.h2_norm(sys) == pytest.approx(ct.norm(sys), rel=1e-11)
    assert cb.series_radius(sys) == 0


@pytest.mark.parametrize("interval", KINDS, ids=str)
@pytest.mark.parametrize("n", [6, 14])
def test_both_sides_of_the_radius_one(n, interval):
    sys = random_plant(n)
    critical = 1 / math.sqrt(oracles.radius(sys, interval))
    slow = changed(sys, N=[0.9995 * critical * N for N in sys.N])
    assert cb.h2_norm(slow, interval) == pytest.approx(oracles.norm(slow, interval), rel=1e-9)
    for function in (cb.h2_norm, cb.hankel_singular_values):
        with pytest.raises(cb.DivergentSeriesError, match="radius is 1.001"):
            function(sys, interval, input_scale=1.0005 * critical)


def test_input_scale_multiplies_N_and_B():
    sys, scale = random_plant(6, mass=True), np.array([0.3, 1.2])
    scaled = changed(sys, N=np.array(sys.N) * scale[:, None, None], B=sys.B * scale)
    for kind, expected in zip("co", oracles.gramians(scaled), strict=True):
        assert_close(cb.gram(sys, kind, input_scale=scale), expected, 1e-11)


@pytest.mark.parametrize(
    ("sys", "interval", "P"),
    [
        (scalar(), None, 1),
        (scalar(N=0), cb.TimeWindow(0, 1), 0.43233236),
        (scalar(N=0), cb.FrequencyBand(0, 1), 0.25),
        (scalar(A=1, N=0), cb.TimeWindow(0, 1), 3.19452805),
        (scalar(N=0), cb.TimeWindow(0, 1e-13), 1e-13),
        (scalar(N=0), cb.FrequencyBand(1, 1 + 2**-40), 2**-41 / np.pi),
    ],
)
def test_closed_forms(sys, interval, P):
    assert cb.gram(sys, "c", interval).item() == pytest.approx(P, rel=1e-8, abs=0)


def test_a_band_far_above_the_poles():
    sys = changed(random_plant(8), N=None)
    squared = ((sys.C @ sys.B) ** 2).sum() * (1e-9 - 1e-10) / np.pi
    assert cb.h2_norm(sys, cb.FrequencyBand(1e9, 1e10)) ** 2 / squared == pytest.approx(
        1, rel=1e-12
    )


def test_a_state_that_only_N_reaches():
    assert cb.h2_norm(pair()) == pytest.approx(0.7905694150, rel=1e-9)
    assert cb.hankel_singular_values(pair()) == pytest.approx([0.5790829210, 0.0917222468])


def test_divergence_names_the_radius_and_the_remedies():
    with pytest.raises(cb.DivergentSeriesError, match="radius is 2,.*input_scale=0.5.*terms="):
        cb.gram(scalar(N=2), "c")
    assert cb.gram(scalar(N=2), "c", terms=3).item() == pytest.approx(0.5 + 1 + 2)


@pytest.mark.parametrize("interval", [None, cb.FrequencyBand(0, 1), cb.TimeWindow(1, math.inf)])
def test_instability_names_the_pole(interval):
    with pytest.raises(cb.UnstableSystemError, match="pole at 1,"):
        cb.h2_norm(scalar(A=1), interval)


def test_double_integrator():
    sys = ct.ss([[0, 1], [0, 0]], [[0], [1]], [1, 0], 0)
    with pytest.raises(cb.UnstableSystemError):
        cb.h2_norm(sys)
    assert cb.h2_norm(sys, cb.TimeWindow(0, 1)) == pytest.approx(0.57735027)


@pytest.mark.parametrize("poles", [[0, 0, 1, -1], [2j, -2j, 0.5, -3], [1e-9, -1e-9, -1, -2]])
def test_windows_with_poles_that_sum_to_zero(poles):
    sys = changed(random_plant(4, coupling=0.1), A=la.companion(np.poly(poles).real))
    for window in (cb.TimeWindow(0, 1), cb.TimeWindow(0.5, 1)):
        assert_close(cb.gram(sys, "c", window), oracles.gramians(sys, window)[0], 1e-10)


def test_overflow_is_an_error():
    with pytest.raises(cb.UnstableSystemError, match="overflow"):
        cb.h2_norm(scalar(A=1, N=0), cb.TimeWindow(0, 1000))


def test_badly_scaled_models():
    assert cb.h2_norm(scalar(A=-1e-10, N=1e-5)) == pytest.approx(1e5)
    skewed = ct.ss([[-1, 1e8], [0, -1]], [[0], [1]], [1e-8, 0], 0)
    assert cb.hankel_singular_values(skewed) == pytest.approx([0.6035533906, 0.1035533906])
    assert cb.h2_norm(skewed) == pytest.approx(0.5)
    denominator = np.poly(-(10.0 ** -np.arange(8)))
    lags = cb.BilinearSS(la.companion(denominator), None, np.eye(8)[0], np.eye(8)[7] * 1e-28)
    assert cb.h2_norm(lags) == pytest.approx(2.131037762e-4, rel=1e-8)


@pytest.mark.parametrize("sys", [scalar(), random_plant(8, mass=True), cb.models.heat(25)])
def test_a_system_less_itself(sys):
    assert 0 <= cb.h2_norm(sys - sys) <= 1e-7 * cb.h2_norm(sys)


def test_feedthrough():
    sys = changed(random_plant(4), N=None, D=[[1, 0.5], [0, -2]])
    linear = sys.linear_part()
    squared = quad_vec(lambda w: (abs(linear(1j * w)) ** 2).sum() / np.pi, 1, 3, epsrel=1e-12)[0]
    assert cb.h2_norm(sys, cb.FrequencyBand(1, 3)) ** 2 == pytest.approx(squared, rel=1e-10)
    for interval in (None, cb.TimeWindow(0, 1), cb.FrequencyBand(1, math.inf)):
        with pytest.warns(cb.BilinearWarning, match="D is not zero"):
            assert cb.h2_norm(sys, interval) == math.inf


def test_feedthrough_of_a_difference_whose_small_side_is_split_off():
    plant = changed(random_plant(52), N=None, D=[[1, 0.5], [0, -2]])
    rom = changed(random_plant(2, seed=1), N=None)
    error = plant.linear_part() - rom.linear_part()
    squared = quad_vec(lambda w: (abs(error(1j * w)) ** 2).sum() / np.pi, 1, 3, epsrel=1e-12)[0]
    assert cb.h2_norm(plant - rom, cb.FrequencyBand(1, 3)) ** 2 == pytest.approx(squared, rel=1e-10)


def test_a_hankel_value_on_which_two_compressions_differ_is_distrusted():
    def with_hankel_values(*hsv):
        # With A = -I / 2 and B = C = diag(b), both Gramians are diag(b²).
        B, N = np.diag(np.sqrt(hsv)), Couplings(np.zeros((0, 3, 3)))
        return Gramians(SchurForm.of(Realization(-np.eye(3) / 2, N, B, B)), NormSpec())

    plant = with_hankel_values(1, 0.1, 0.01)
    plant.distrust_hankel_values(with_hankel_values(1.0001, 0.1, 0.01))
    assert plant.hsv_floor == 0
    plant.distrust_hankel_values(with_hankel_values(1.0001, 0.101, 0.02))
    assert plant.hsv_floor == pytest.approx(0.1)
