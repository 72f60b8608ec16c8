"""Run all benchmarks, or those named: `python benchmarks/run.py fitting sparse`."""

import importlib
import sys

PARTS = [
    "fitting",
    "switching",
    "worst",
    "peak_tol",
    "hidden_peaks",
    "designs",
    "large_plants",
    "nonlinear",
    "dense",
    "sparse",
    "methods",
    "simulation",
    "large_simulation",
    "integrators",
    "export",
    "virtual_sensor",
    "formula_texts",
    "files",
    "structured",
    "units",
    "measurements",
    "logs",
]

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        module = importlib.import_module(name)
        print(f"\n## {module.__doc__}", flush=True)
        module.main()
