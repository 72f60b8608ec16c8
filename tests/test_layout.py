"""Imports run one way, and no file is long."""

import ast
import graphlib
import importlib.util
from pathlib import Path

import pytest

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
