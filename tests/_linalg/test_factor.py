import multiprocessing
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import proclimits
import pytest
import scipy.sparse as sp
from plants import convection, cube, nonsymmetric_mass, spring_chain

import control_bilinear as cb
from control_bilinear._linalg import superlu, supernodal
from control_bilinear._linalg.factor import Factor, is_definite


@pytest.fixture
def rslab(monkeypatch):
    """The faster factors, for matrices of any size."""
    if not supernodal.rslab():
        pytest.skip("the extra 'fast' is not installed")
    for threshold in ("_MIN_ORDER", "_MIN_FLOPS_PER_ROW", "_TRIDIAGONAL_ROW_ENTRIES"):
        monkeypatch.setattr(supernodal, threshold, 0)
    monkeypatch.setattr(
        supernodal, "_DISSECTION_FLOPS_PER_ROW", 5000
    )  # cubes from about 10³ points
    return supernodal.rslab()


@pytest.fixture(params=[superlu.SuperLU, supernodal.Supernodal])
def backend(request, monkeypatch):
    if request.param is superlu.SuperLU:
        monkeypatch.setattr(supernodal, "rslab", lambda: None)
    else:
        request.getfixturevalue("rslab")
    return request.param


def shifted(plant, s):
    return s * (sp.eye_array(plant.nstates) if plant.E is None else plant.E) - plant.A


MATRICES = {
    "definite": lambda: shifted(cube(6), 0.0),
    "indefinite": lambda: shifted(cube(6), -40.0),
    "complex symmetric": lambda: shifted(cube(6), 30j),
    "nonsymmetric": lambda: shifted(nonsymmetric_mass(12), 3.0),
    "complex": lambda: shifted(convection(12, 100, central=True), 50j),
    "zero diagonal": lambda: shifted(spring_chain(60), 0.0),
}


@pytest.mark.parametrize("decades", [0, 6])
@pytest.mark.parametrize("kind", MATRICES)
def test_a_planted_solution_comes_back_in_any_units(backend, kind, decades):
    M, rng = MATRICES[kind](), np.random.default_rng(0)
    units = 10 ** rng.uniform(-decades, decades, M.shape[0])
    M = sp.diags_array(units) @ M @ sp.diags_array(units)
    factor = Factor(M)
    assert isinstance(factor._lu, backend)
    for shape in [(), (0,), (1,), (5,)]:
        X = rng.standard_normal((*shape, len(units)))
        for transpose in (False, True):
            found = factor.solve((M.T if transpose else M) @ (X / units).T, transpose)
            np.testing.assert_allclose(found.T * units, X, atol=1e-9)


def insulated(k):
    A = cube(k).A
    return sp.diags_array(A.sum(1)) - A


def test_a_singular_matrix_is_refused(backend):
    twin_rows = sp.block_diag([cube(4).A, [[0.0, 0, 1], [0, 0, 2], [1, 1, 0]]])
    for M in (insulated(5), twin_rows):
        with pytest.raises(np.linalg.LinAlgError):
            Factor(M)


def test_definiteness_beyond_gershgorin(backend):
    square = cube(5).A @ cube(5).A
    least, eye = np.linalg.eigvalsh(square.toarray())[0], sp.eye_array(125)
    assert is_definite(square - 0.999 * least * eye)
    assert not is_definite(square - 1.001 * least * eye)
    assert not is_definite(insulated(5) @ insulated(5))


def test_inaccurate_factors_give_way_to_superlu(rslab, monkeypatch):
    analyze = rslab.analyze
    monkeypatch.setattr(rslab, "analyze", lambda *a, **k: analyze(*a, **k, factor_dtype="float32"))
    M = shifted(cube(7), 0.1)
    factor = Factor(M)
    assert isinstance(factor._lu, superlu.SuperLU)
    np.testing.assert_allclose(factor.solve(M @ np.ones(343)), 1, rtol=1e-12)


class Blurred:
    """An analysis whose factors are those of a matrix with a slightly larger diagonal."""

    def __init__(self, analysis, error):
        self._analysis, self._error = analysis, error

    def __getattr__(self, name):
        return getattr(self._analysis, name)

    def factor(self, M):
        return self._analysis.factor((M + self._error * sp.diags_array(M.diagonal())).tocsc())


def blur(rslab, monkeypatch, error):
    analyze = rslab.analyze
    monkeypatch.setattr(supernodal, "_orderings", {})
    monkeypatch.setattr(rslab, "analyze", lambda *a, **k: Blurred(analyze(*a, **k), error))


@pytest.mark.parametrize("kind", ["indefinite", "complex symmetric", "nonsymmetric", "complex"])
def test_factors_that_one_refinement_mends_are_kept(rslab, monkeypatch, kind):
    blur(rslab, monkeypatch, 1e-11)
    M = MATRICES[kind]()
    factor, X = Factor(M), np.random.default_rng(1).standard_normal((M.shape[0], 3))
    assert isinstance(factor._lu, supernodal.Supernodal)
    for transpose, rhs in [(False, X), (True, X), (False, X[:, 0]), (True, X[:, 0])]:
        found, matrix = factor.solve(rhs, transpose), M.T if transpose else M
        assert abs(matrix @ found - rhs).max() < 2e-15 * (abs(matrix) @ abs(found)).max()


def test_refinement_hides_no_singular_matrix(rslab, monkeypatch):
    blur(rslab, monkeypatch, 1e-11)
    with pytest.raises(np.linalg.LinAlgError):
        Factor(insulated(5))
    assert not is_definite(insulated(5) @ insulated(5))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["flow", "wave"])
def test_solids_whose_pivots_grow_keep_the_faster_factors(rslab, monkeypatch, kind):
    def solid(diagonals):
        line = sp.diags_array(diagonals, offsets=[-1, 0, 1], shape=(32, 32))
        return sp.kronsum(sp.kronsum(line, line), line)

    monkeypatch.setattr("control_bilinear._linalg.factor.SuperLU", None)  # it takes 15 s
    L = solid([1.0, -2, 1])
    M = L - 1000 * solid([-0.5, 0, 0.5]) if kind == "flow" else -L - (2 - 2e-3j) * sp.eye(32**3)
    rhs = M @ np.random.default_rng(1).standard_normal(32**3)
    x = Factor(M).solve(rhs)
    assert abs(M @ x - rhs).max() < 1e-14 * (abs(M) @ abs(x)).max()


def test_all_shifts_share_one_ordering_which_is_then_freed(rslab, monkeypatch):
    analyze, calls, before = rslab.analyze, [], len(supernodal._orderings)
    monkeypatch.setattr(rslab, "analyze", lambda *a, **k: calls.append(1) or analyze(*a, **k))
    factors = [Factor(shifted(cube(8), s)) for s in (0.0, 10.0, 100j)]
    assert len(calls) == 1
    del factors
    assert len(supernodal._orderings) <= before


def test_only_large_matrices_that_fill_in_take_the_faster_factors():
    strip = sp.diags_array([1.0, 1, -5, 1, 1], offsets=range(-2, 3), shape=(6000, 6000))
    for M in (cube(8).A, sp.eye_array(6000), strip):
        assert isinstance(Factor(M)._lu, superlu.SuperLU)
    assert isinstance(Factor(cube(18).A)._lu, supernodal.Supernodal) == bool(supernodal.rslab())


def hankel_values(plant):
    return cb.bilinear_reduce(plant, 4, "truncate", solver="sparse").reduction.hsv[:4]


@pytest.fixture(scope="module", params=[cube(7), nonsymmetric_mass(18)], ids=["cube", "flow"])
def plant_and_dense_values(request):
    plant = request.param
    return plant, cb.bilinear_reduce(plant, 4, "truncate", solver="dense").reduction.hsv[:4]


def test_each_backend_gives_the_dense_result(backend, plant_and_dense_values):
    plant, dense = plant_and_dense_values
    np.testing.assert_allclose(hankel_values(plant), dense, atol=1e-5 * dense[0])


def test_the_number_of_threads_does_not_change_a_bit(rslab, monkeypatch):
    results, before = [], rslab.threads()
    for threads in (1, 5):
        monkeypatch.setattr("control_bilinear._runtime.pinned.cores", lambda n=threads: n)
        rslab.set_threads(threads)
        results.append(hankel_values(cube(17)))
    rslab.set_threads(before)
    np.testing.assert_array_equal(*results)


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_worker_can_use_the_faster_factors(rslab):
    here = hankel_values(cube(9))
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        np.testing.assert_array_equal(pool.submit(hankel_values, cube(9)).result(60), here)


@pytest.mark.parametrize(
    "failure",
    [
        RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc() at line 173 in file memory.c"),
        RuntimeError("Malloc fails for local work[]."),
        MemoryError(),
        SystemError("gstrf was called with invalid arguments"),
    ],
)
def test_lack_of_memory_is_neither_a_pole_nor_a_singular_matrix(monkeypatch, failure):
    def splu(*args, **options):
        raise failure

    plant, times = cb.models.heat(30), np.linspace(0, 1, 5)
    monkeypatch.setattr(superlu, "splu", splu)
    for call in [
        lambda: cb.BilinearSS(plant.A, plant.N, plant.B, plant.C, E=-plant.A),
        lambda: cb.h2_norm(plant),
        lambda: cb.bilinear_reduce(plant, 2, inputs=cb.InputRange(-1, 0), timepts=times),
        lambda: cb.series_radius(plant),
        lambda: cb.bilinear_reduce(plant, 2),
        lambda: cb.bilinear_reduce(plant, 2, "truncate", cb.TimeWindow(0, 1)),
        lambda: cb.output_error_bound(plant, cb.models.heat(2), times, np.ones(5)),
        lambda: cb.forced_response(plant, times, np.ones(5)),
        lambda: cb.step_response(plant),
        lambda: cb.compare(plant, cb.models.heat(2), times, np.ones(5)),
    ]:
        with pytest.raises(MemoryError, match="out of memory"):
            call()


def test_the_faster_factors_are_refused_before_they_exhaust_the_memory(rslab, monkeypatch):
    plant = cube(9)
    monkeypatch.setattr("control_bilinear._runtime.memory.total_memory", lambda: 10**7)
    with pytest.raises(MemoryError, match="out of memory"):
        Factor(plant.A)


def test_the_faster_factors_are_refused_in_a_container_that_others_fill(rslab, monkeypatch):
    budget = proclimits.MemoryBudget(10**11, 10**11 - 10**6, 10**6)
    monkeypatch.setattr(proclimits, "get_memory_budget", lambda: budget)
    monkeypatch.setattr("control_bilinear._runtime.memory.total_memory", lambda: budget.limit)
    with pytest.raises(MemoryError, match="out of memory"):
        Factor(cube(18).A)


def output_of(script):
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=90)
    assert run.returncode == 0, run.stderr
    return run.stdout.split()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")
def test_a_real_lack_of_memory():
    script = """
import resource, psutil, scipy.sparse as sp, control_bilinear as cb
from control_bilinear._linalg import factor, supernodal
T = cb.models.heat(42).A
A = sp.kronsum(T, T[:42, :42])  # a solid, whose factors take 150 MB or more
factor.Factor(cb.models.heat(80).A)
limit = psutil.Process().memory_info().vms + 60 * 10**6
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
for supernodal.rslab in (supernodal.rslab, lambda: None):
    try:
        factor.Factor(A)
    except MemoryError as error:
        print(error)
"""
    assert output_of(script).count("factors") == 2


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_the_thread_that_first_needs_the_faster_factors_may_end(rslab):
    script = """
import os, sys, control_bilinear as cb
from concurrent.futures import ThreadPoolExecutor
from control_bilinear._linalg import factor, supernodal
supernodal._MIN_ORDER = supernodal._MIN_FLOPS_PER_ROW = 0
def in_passing_threads():
    for _ in range(25):
        with ThreadPoolExecutor(2) as pool:
            kinds = set(pool.map(lambda A: type(factor.Factor(A)._lu).__name__, [A] * 3))
    print(*kinds, flush=True)
A = cb.models.heat(20).A
in_passing_threads()
if os.fork():
    sys.exit(os.wait()[1] != 0)
in_passing_threads()
"""
    assert output_of(script) == ["Supernodal", "SuperLU"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_forked_child_solves_without_its_parents_factors(rslab):
    script = """
import os, sys, numpy as np, scipy.sparse as sp, control_bilinear as cb
from concurrent.futures import ThreadPoolExecutor
def in_a_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()
def cube():
    M, K = (sp.diags_array([1., d, 1], offsets=[-1, 0, 1], shape=(18, 18)) for d in (4, -2))
    three = lambda a, b, c: sp.kron(sp.kron(a, b), c, format="csc")
    A, ones = three(K, M, M) + three(M, K, M) + three(M, M, K), np.ones(18**3)
    return cb.BilinearSS(A, None, ones, ones, E=three(M, M, M))
plant, x = in_a_thread(cube), np.sin(np.arange(18**3))
expected = plant.dynamics(0, x, [1])
print(type(plant._mass._factor._lu).__name__, flush=True)
if os.fork():
    sys.exit(os.wait()[1] != 0)
for _ in range(25):
    found = in_a_thread(lambda: plant.dynamics(0, x, [1]))
    np.testing.assert_allclose(found, expected, atol=1e-12)
print(type(plant._mass._factor._lu).__name__)
"""
    assert output_of(script) == ["Supernodal", "SuperLU"]
