"""Loading a folder of text files, against the libraries' bare parsers"""

import tempfile
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp
from measure import best_time, header, row

import control_bilinear as cb


def write_folder(folder, n):
    """A tridiagonal A and a diagonal N as Matrix Market files, and B and C as CSV."""
    rng = np.random.default_rng(0)
    diagonals = [rng.random(n - 1), -2 - rng.random(n), rng.random(n - 1)]
    scipy.io.mmwrite(folder / "A.mtx", sp.diags_array(diagonals, offsets=[-1, 0, 1]))
    scipy.io.mmwrite(folder / "N.mtx", sp.diags_array(rng.random(n)), symmetry="general")
    np.savetxt(folder / "B.csv", rng.random((n, 1)), delimiter=",")
    np.savetxt(folder / "C.csv", rng.random((1, n)), delimiter=",")


def parse(folder):
    A, N = (scipy.io.mmread(folder / f"{name}.mtx", spmatrix=False) for name in "AN")
    B, C = (np.loadtxt(folder / f"{name}.csv", delimiter=",", ndmin=2) for name in "BC")
    return A, N, B, C


def main():
    header("States", "`mmread` and `loadtxt`", "`load`", "Ratio")
    for n in (100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as name:
            write_folder(folder := Path(name), n)
            bare, (A, *_) = best_time(lambda: parse(folder), 5)
            ours, sys = best_time(lambda: cb.load(folder), 5)
        assert (sys.A != A).nnz == 0
        row(f"{n:,}", f"{bare:.3f} s", f"{ours:.3f} s", f"{ours / bare:.1f}")


if __name__ == "__main__":
    main()
