"""Run all benchmarks, or those named: dense, sparse, methods, simulation, export."""

import importlib
import sys

if __name__ == "__main__":
    for name in sys.argv[1:] or ("dense", "sparse", "methods", "simulation", "export"):
        module = importlib.import_module(name)
        print(f"\n## {module.__doc__}", flush=True)
        module.main()
