"""Imports run one way, and what a released version pickled survives a move."""

import ast
import graphlib
import importlib.util
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
from oracles import assert_close

import control_bilinear as cb

PACKAGE = Path(cb.__file__).parent
#: Lowest first. A part imports from itself and from those before it.
LAYERS = [
    "errors",
    "_runtime",
    "_linalg",
    "_arguments",
    "intervals",
    "input_range",
    "formulas",
    "stepping",
    "stability",
    "worst_input",
    "optimize",
    "fitting",
    "system",
    "equation",
    "solvers",
    "simulation",
    "analysis",
    "reduction",
    "identification",
    "kalman",
    "plotting",
    "comparison",
    "worst_case",
    "io",
    "export",
    "models",
    "_moved",
    "__init__",
]
FILES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
    for path in sorted(PACKAGE.rglob("*.py"))
}


def imports(module):
    """The package's modules that one imports, inside functions and for type checkers too."""
    parent = f"control_bilinear.{module}".rpartition(".")[0]
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("control_bilinear") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), parent)
            for alias in node.names if base.startswith("control_bilinear") else ():
                options = (f"{base}.{alias.name}", f"{base}.{alias.name}.__init__", base)
                names = (name.partition(".")[2] for name in (*options, f"{base}.__init__"))
                yield next(name for name in names if name in FILES)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_downwards(layer):
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    for module in (name for name in FILES if name.split(".")[0] == layer):
        assert not [name for name in imports(module) if name.split(".")[0] not in allowed], module


def test_no_file_is_long():
    assert max(len(path.read_bytes().splitlines()) for path in FILES.values()) <= 500


def test_every_module_has_a_layer_and_no_cycle():
    assert {name.split(".")[0] for name in FILES} <= set(LAYERS)
    graph = {module: set(imports(module)) for module in FILES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(FILES)


def test_released_pickles_load():
    saved = pickle.loads((Path(__file__).parent / "saved/objects_v1.pickle").read_bytes())
    assert all(item is getattr(cb, name) for name, item in saved["functions"].items())
    plant, rom, comparison = saved["plant"], saved["rom"], saved["comparison"]
    assert (plant.name, plant.input_labels, saved["sparse"].A.nnz) == ("tank", ["valve"], 12)
    assert (saved["window"], saved["error"].radius) == (cb.TimeWindow(0, 1), 2)
    assert_close(cb.h2_error_gradient(plant, rom).N, saved["gradient"].N, 1e-8)
    error = cb.h2_norm(plant - rom, rom.reduction.interval)
    assert error == pytest.approx(rom.reduction.error, rel=1e-6)
    again = cb.compare(plant, rom, comparison.plant_response.time, 1)
    assert again.max_error == pytest.approx(comparison.max_error, rel=1e-4)
    assert "optimal" in repr(comparison)
    assert "optimal" in repr(rom.reduction)
    assert "tank" in str(plant)


def test_pickles_of_the_second_release_load():
    saved = pickle.loads((Path(__file__).parent / "saved/objects_v2.pickle").read_bytes())
    assert all(item is getattr(cb, name) for name, item in saved["functions"].items())
    assert all(item is getattr(cb.models, name) for name, item in saved["models"].items())
    plant, rom, comparison = saved["plant"], saved["rom"], saved["comparison"]
    assert (rom.reduction.inputs, rom.reduction.interval) == (saved["inputs"], saved["window"])
    assert list(saved["bands"]) == [cb.FrequencyBand(0, 1), cb.FrequencyBand(2, 3)]
    assert [str(error) for error in saved["errors"]] == list("abcdefg")
    x, u, t = [1, 0, 1], [1, 0.5], saved["response"].time
    old, new = saved["sampled"], plant.sample(0.1)
    assert_close(old.dynamics(0, x, u), new.dynamics(0, x, u), 1e-14)
    assert_close(old.linearize(x, u).B, new.linearize(x, u).B, 1e-14)
    again = cb.forced_response(plant, t, u, return_states=True)
    assert_close(saved["response"].states, again.states, 1e-6)
    assert_close(saved["responses"][0].outputs, cb.step_response(plant, t).outputs, 1e-6)
    assert_close(cb.compare(plant, [rom], t, u, x).output_errors, comparison.output_errors, 1e-4)
    assert "optimal, order 2" in repr(comparison)
    assert "simulated error" in repr(rom.reduction)
    cb.compare(saved["shifted"], [saved["of_shifted"], saved["named"]], t, u)
    with pytest.warns(cb.BilinearWarning, match="operating points"):
        cb.compare(plant, saved["of_shifted"], t, u)


def test_a_moved_class_is_found_before_the_package_is_imported():
    program = r"import pickle; print(pickle.loads(b'ccontrol_bilinear.norms.h2\nh2_norm\n.'))"
    run = subprocess.run([sys.executable, "-c", program], cwd=PACKAGE.parent, capture_output=True)
    assert b"function h2_norm" in run.stdout, run.stderr


def test_pickles_of_the_third_release_load():
    saved = pickle.loads((Path(__file__).parent / "saved/objects_v3.pickle").read_bytes())
    assert all(item is getattr(cb, name) for name, item in saved["functions"].items())
    rom, fit, x, u = saved["rom"], saved["fit"], [1, -1], [0.5, 1]
    old, new = saved["sampled"], rom.sample(0.1)
    assert_close(old.dynamics(0, x, u), new.dynamics(0, x, u), 1e-14)
    assert_close(old.linearize(x, u).B, new.linearize(x, u).B, 1e-14)
    steady = [each.operating_point(u).outputs[0] for each in (saved["mapped"], rom)]
    assert abs(steady[0] - steady[1]) <= rom.reduction.steady_errors[0]
    assert "peak error in T" in repr(rom.reduction)
    assert cb.kalman_filter(rom, 0.1, {"T": 0.1}, {"flow": 0.2}).output_labels[-1] == "flow_error"
    assert (fit.reduction.ignored_samples, fit.reduction.spread) == (None, None)
    assert "simulated error" in repr(fit.reduction)
