"""Each argument of each public function, given wrongly: the error is specific and names it."""

import math
from typing import NamedTuple

import control as ct
import numpy as np
import pytest
import scipy.sparse as sp
from oracles import pair

import control_bilinear as cb
from control_bilinear.solvers.dense import DenseSolver

SYS, TIMES, NAN = pair(), [0, 1, 2], math.nan
ROM = cb.bilinear_reduce(SYS, 1, "truncate")
WIDE = ct.ss(-1, [[1, 1]], 1, 0)
MATRIX = ["text", {}, [[1, 2], [3]], np.ones((3, 5)), np.full((2, 2), NAN), 1j * np.eye(2)]
MATRIX += [sp.csc_array(M) for M in (np.full((2, 2), math.inf), 1j * np.eye(2), np.ones((3, 5)))]
NO_SYSTEM = [None, np.eye(2), "sys", ct.tf(1, [1, 1])]
COUNT = [0, -1, 1.5, "2", True, NAN]
TOLERANCE = [0, -1e-3, 2, NAN, "small", [1e-3]]
VECTOR = ["x", [1, 2, 3], NAN, 1j]
LIMIT = [-1, NAN, "1", None, 1j]
BAD = {
    **dict.fromkeys(["A", "N", "B", "C", "D", "E", "A1", "A2"], MATRIX),
    **dict.fromkeys(["x0", "u0", "initial_state", "amplitude"], VECTOR),
    **dict.fromkeys(["terms", "max_iter", "k", "nodes"], COUNT),
    **dict.fromkeys(["tol", "error_tol", "rtol"], TOLERANCE),
    **dict.fromkeys(["start", "stop", "low", "high"], LIMIT),
    **dict.fromkeys(["keep_stable", "progress", "return_states", "squeeze"], ("no", 2)),
    **dict.fromkeys(["coupling", "viscosity"], (NAN, "x", math.inf)),
    **dict.fromkeys(["outputs", "states"], (["a", "b", "c"], [1, 2], 7)),
    "sys": NO_SYSTEM,
    "rom": [*NO_SYSTEM, WIDE],
    "roms": [*NO_SYSTEM, WIDE, [], [ROM, 3]],
    "type": ["x", 1, None],
    "interval": [(0, 1), 1, "band", [cb.FrequencyBand(0, 1)] * 2],
    "input_scale": [0, -1, NAN, math.inf, "auto", [1, 2], True],
    "solver": ["spares", None, 1],
    "orders": [*COUNT, 3, [], [1, 3], [[1]], np.array(1.5)],
    "method": ["truncte", None, 3, "tlbt", "flhmora"],
    "initial_guess": ["dominnt", 3, WIDE, SYS],
    "executor": [2, "threads"],
    "name": [3, "a.b"],
    "timepts": [[0], [0, 2, 1], [0, 0, 1], [0, NAN, 2], "t", np.ones((2, 2)), -1],
    "inputs": [[1, 2], np.ones((2, 3)), [0, NAN, 0], 1j, lambda t: [1, 2], lambda t: NAN, SYS],
    "omega": [[-1, 1], [], "w", [[1, 2]]],
    "ax": [1, "ax"],
    "bands": [[], [(0, 1)], 1],
}


class Call(NamedTuple):
    function: object
    good: dict
    optional: str = ""


PROBLEM = "interval terms input_scale solver"
RESPONSE = "initial_state rtol return_states squeeze"
CALLS = [
    Call(
        cb.BilinearSS,
        {"A": SYS.A, "N": SYS.N, "B": SYS.B, "C": SYS.C},
        "D E name inputs outputs states",
    ),
    Call(cb.bilinear_ss, {"A": SYS.A, "N": SYS.N, "B": SYS.B, "C": SYS.C}, "D"),
    Call(SYS.linearize, {"x0": 0}, "u0"),
    Call(SYS.operating_point, {"u0": 1}),
    Call(SYS.shifted, {"u0": 1}),
    Call(cb.TimeWindow, {"start": 0, "stop": 1}),
    Call(cb.FrequencyBand, {"low": 0, "high": 1}),
    Call(cb.FrequencyBands, {"bands": [cb.FrequencyBand(0, 1)]}),
    Call(cb.gram, {"sys": SYS, "type": "c"}, PROBLEM),
    Call(cb.hankel_singular_values, {"sys": SYS}, PROBLEM),
    Call(cb.h2_norm, {"sys": SYS}, PROBLEM),
    Call(cb.series_radius, {"sys": SYS}, PROBLEM),
    Call(cb.h2_error_gradient, {"sys": SYS, "rom": ROM}, PROBLEM),
    Call(cb.output_error_bound, {"sys": SYS, "rom": ROM, "timepts": TIMES, "inputs": 1}, "solver"),
    Call(cb.bilinear_reduce, {"sys": SYS}, "error_tol"),
    Call(
        cb.bilinear_reduce,
        {"sys": SYS, "orders": 1},
        PROBLEM + " method tol initial_guess max_iter keep_stable progress executor name",
    ),
    Call(cb.forced_response, {"sys": SYS, "timepts": TIMES}, RESPONSE + " inputs executor"),
    Call(cb.step_response, {"sys": SYS}, RESPONSE + " timepts amplitude"),
    Call(cb.initial_response, {"sys": SYS}, RESPONSE + " timepts"),
    Call(
        cb.compare, {"sys": SYS, "roms": ROM, "timepts": TIMES, "inputs": 1}, "initial_state rtol"
    ),
    Call(cb.hsv_plot, {"sys": SYS}, PROBLEM + " ax"),
    Call(cb.error_sigma_plot, {"sys": SYS, "roms": ROM}, "omega ax"),
    Call(cb.convergence_plot, {"roms": ROM}, "ax"),
    Call(cb.carleman, {"A1": SYS.A, "A2": np.ones((2, 4)), "B": SYS.B, "C": SYS.C}, "N"),
    Call(cb.models.heat, {"k": 2}, "coupling"),
    Call(cb.models.rc_ladder, {"nodes": 2}),
    Call(cb.models.burgers, {"nodes": 2}, "viscosity"),
]


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call.function.__name__)
def test_wrong_arguments(call, monkeypatch):
    call.function(**call.good)
    monkeypatch.setattr(DenseSolver, "__init__", lambda *args: pytest.fail("the work began"))
    for name in [*call.good, *call.optional.split()]:
        for value in BAD[name]:
            with pytest.raises((TypeError, ValueError), match=rf"\b{name}\b"):
                call.function(**call.good | {name: value})
                pytest.fail(f"{name}={value!r} was accepted")
    with pytest.raises(TypeError, match="misspelt"):
        call.function(**call.good, misspelt=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: cb.BilinearSS(SYS.A, SYS.N, np.ones((3, 1)), SYS.C),
            r"B has shape \(3, 1\); expected \(2, 1\)",
        ),
        (lambda: cb.BilinearSS(SYS.A, SYS.N * 2, SYS.B, SYS.C), r"N holds 2 matrices.*expected 1"),
        (lambda: cb.BilinearSS(1j, 1, 1, 1), "A is complex"),
        (lambda: cb.h2_norm(ct.ss(0.5, 1, 1, 0, 0.1)), "discrete-time"),
        (lambda: cb.bilinear_ss(ct.ss(0.5, 1, 1, 0, True), 1), "discrete-time"),
        (lambda: SYS + ct.ss(0.5, 1, 1, 0, 0.1), "discrete-time"),
        (lambda: SYS + WIDE, "cannot add"),
        (lambda: cb.TimeWindow(1, 1), "start < stop"),
        (lambda: cb.TimeWindow(0, 1) | cb.FrequencyBand(0, 1), "unsupported operand"),
        (
            lambda: cb.bilinear_reduce(SYS, 1, "irka", (0, 2)),
            r"TimeWindow\(0, 2\) or FrequencyBand\(0, 2\)",
        ),
        (lambda: cb.bilinear_reduce(SYS, 1, "bt", cb.TimeWindow(0, 1)), "needs no interval"),
        (
            lambda: cb.bilinear_reduce(SYS, 1, "tlbt", cb.FrequencyBand(0, 1)),
            "needs interval=TimeWindow",
        ),
        (lambda: cb.bilinear_reduce(SYS, 1, "optimum"), "Did you mean 'optimal'"),
        (lambda: cb.bilinear_reduce(SYS, 1, error_tol=0.1), "not both"),
        (
            lambda: cb.bilinear_reduce(SYS, 1, "bt", initial_guess="dominant"),
            "takes no initial_guess",
        ),
        (lambda: cb.h2_norm(1e-200 * SYS), "would underflow"),
        (lambda: cb.bilinear_reduce(0 * SYS, 1), "nothing to reduce"),
        (lambda: cb.forced_response(SYS, TIMES, T=TIMES), "not both"),
        (lambda: cb.forced_response(SYS, TIMES, rtol=1e-20), "rtol"),
        (lambda: cb.models.heat(10**7), "smaller k"),
        (lambda: cb.load(3), "path"),
        (lambda: cb.load(".", F=1), "unknown keyword 'F'"),
        (lambda: cb.save(SYS, "model.csv"), "path must end in .mat or .npz"),
        (lambda: cb.save("model.mat", SYS), "sys must be"),
        (lambda: np.array(SYS), "linear_part"),
    ],
)
def test_messages(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_missing_files_and_folders(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent.mat"):
        cb.load(tmp_path / "absent.mat")
    with pytest.raises(FileNotFoundError, match="no folder"):
        cb.save(SYS, tmp_path / "absent" / "model.mat")
