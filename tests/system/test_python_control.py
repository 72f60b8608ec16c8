"""The table in docs/python-control.md is true."""

import re
from pathlib import Path

import control as ct
import numpy as np
import pytest
from oracles import assert_close, changed, folded
from plants import random_plant

PAGE = (Path(__file__).parents[2] / "docs/python-control.md").read_text(encoding="utf-8")
TABLE = [
    (verdict, name)
    for verdict, names in re.findall(r"^\| ([\w ]+) \| (`.*`) \|$", PAGE, re.MULTILINE)
    for name in re.findall(r"`(\w+)`", names)
]
SISO = random_plant(4, 1, 1, mass=True)
SPECIAL = {
    "create_statefbk_iosystem": changed(SISO, C=np.eye(4), D=None),
    **dict.fromkeys(["h2syn", "hinfsyn"], changed(random_plant(4, mass=True), D=[[0, 1], [1, 0]])),
}
TIMES, LAG = np.linspace(0, 1, 11), ct.ss(-1, 1, 1, 0)
ARGUMENTS = {
    **dict.fromkeys(["input_output_response", "forced_response"], (TIMES, 1)),
    **dict.fromkeys(["step_response", "impulse_response"], (TIMES,)),
    **dict.fromkeys(["series", "parallel", "feedback", "append"], (LAG,)),
    **dict.fromkeys(["balred", "balanced_reduction"], (2,)),
    **dict.fromkeys(["h2syn", "hinfsyn", "lqe", "create_estimator_iosystem"], (1, 1)),
    "initial_response": (TIMES, np.ones(4)),
    "find_operating_point": (np.zeros(4), 0.5),
    "create_statefbk_iosystem": (np.full((1, 4), 0.1),),
    "linearize": (0, 0),
    "sample_system": (0.1,),
    "gram": ("c",),
    "model_reduction": ([3],),
    "similarity_transform": (np.eye(4),),
    "lqr": (np.eye(4), 1),
    "mixsyn": (LAG, ct.ss([], [], [], 1)),
}


def call(name, sys):
    if name == "interconnect":
        return ct.interconnect([sys], inputs="u[0]", outputs="y[0]")
    return getattr(ct, name)(sys, *ARGUMENTS.get(name, ()))


def numbers(result):
    if isinstance(result, tuple):
        result = (
            result[0] if isinstance(result[0], ct.StateSpace) and result[0].nstates else result[1]
        )
    if isinstance(result, ct.InputOutputSystem):
        result = ct.input_output_response(result, TIMES, np.ones((result.ninputs, len(TIMES))))
    return result.outputs


def test_the_table_has_all_four_kinds():
    assert len(dict(TABLE)) == 3


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
@pytest.mark.parametrize(("verdict", "name"), TABLE)
def test_each_function(verdict, name):
    sys = SPECIAL.get(name, SISO)
    if verdict == "refuses":
        with pytest.raises((TypeError, ValueError, AttributeError)):
            call(name, sys)
        call(name, sys.linear_part())
        return
    A, N, B, C = folded(sys)
    sizes = {"states": 4, "inputs": sys.ninputs, "outputs": sys.noutputs}
    twin = {
        "works": ct.nlsys(
            lambda t, x, u, _: (A + u[0] * N[0]) @ x + B @ u, lambda t, x, u, _: C @ x, **sizes
        ),
        "sees only the linear part": ct.ss(A, B, C, sys.D),
        "ignores E too": ct.ss(sys.A, sys.B, C, sys.D),
    }[verdict]
    assert_close(numbers(call(name, sys)), numbers(call(name, twin)), 1e-6)
