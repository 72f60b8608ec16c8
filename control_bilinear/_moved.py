"""A pickle names the module of each class and function, so the names that were released stay."""

import importlib
import sys

#: From a released module's name to the module that now holds its public names.
_MODULES = {
    "carleman": "system.carleman",
    "gramians": "analysis.gramians",
    "norms": "analysis",
    "norms.bound": "analysis.bound",
    "norms.gradient": "analysis.gradient",
    "norms.h2": "analysis.h2",
    "simulation.comparison": "comparison",
    "solvers.equation": "equation.series",
}


def register() -> None:
    """Make the old names importable. `system`, now a package, offers its own."""
    for old, new in _MODULES.items():
        sys.modules[f"{__package__}.{old}"] = importlib.import_module(f".{new}", __package__)
