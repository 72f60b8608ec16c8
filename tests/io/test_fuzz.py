"""Every mutation of a file gives a model or a ValueError, under a cap on memory and time.

``python tests/io/test_fuzz.py 20000`` runs the long version. HDF5 is h5py's to parse.
"""

import collections
import faulthandler
import gzip
import io
import os
import random
import re
import signal
import subprocess
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from file_forms import cell, matlab_object, table

import control_bilinear as cb

SECONDS_PER_FILE, MORE_BYTES = 5, 2**30
A, B, C = np.array([[-1.5, 2], [0, -3]]), np.array([[1, 0.5], [0, 2]]), np.array([[1.0, 2]])
WORDS = [b"0", b"-1", b"99999", b"2147483648", b"9" * 30, b"1e999", b"nan", b"", b"1,5", b"x", b'"']
NUMBERS = [0, 1, 2, 5, 14, 15, 17, 255, 2**16, 2**24, 2**31 - 1, 2**32 - 1]
OCTAVE = b"""# Created by Octave
# name: f\n# type: function handle\n@<anonymous>\n@(x) z * x\n# length: 1
# name: z\n# type: scalar\n2\n
# name: A\n# type: sparse matrix\n# nnz: 2\n# rows: 2\n# columns: 2\n1 1 -1\n2 2 -3\n
# name: B\n# type: int8 matrix\n# ndims: 2\n 2 1\n 1\n 0\n
# name: C\n# type: double_range\n# base, limit, increment\n1 2 1\n
# name: note\n# type: string\n# elements: 1\n# length: 2\nhi\n
# name: E\n# type: diagonal matrix\n# rows: 2\n# columns: 2\n1\n2\n
# name: s\n# type: scalar struct\n# ndims: 2\n 1 1\n# length: 1
# name: dt\n# type: scalar\n0\n
# name: N\n# type: cell\n# rows: 1\n# columns: 1
# name: <cell-element>\n# type: matrix\n# rows: 2\n# columns: 2\n 0 0\n 1 0\n\n
"""


def written(write, *args, **options):
    write(file := io.BytesIO(), *args, **options)
    return file.getvalue()


def samples():
    """The path to load, and the files by name."""
    model = {"A": sp.csc_array(A), "B": B, "C": C, "N": cell(A, sp.csc_array(B)), "note": "hi"}
    flat = model | {"N": np.hstack([A, B])}
    files = [
        OCTAVE,
        written(scipy.io.savemat, model) + matlab_object("T", "table"),
        written(scipy.io.savemat, {"runs": cell(1, model), "dt": 0}),
        written(scipy.io.savemat, {"sys": model}, do_compression=True),
        written(scipy.io.savemat, flat, format="4"),
        written(scipy.io.savemat, {"nx": 1, "ABCD": A}, format="4"),
    ]
    saved = Path(__file__).parents[1] / "saved"
    tables = {"A.csv": "x1,x2\n" + table(A), "B.csv": "1;0,5\n0;2\n", "C.txt": table(C, " ")}
    markets = {
        "A.mtx": written(scipy.io.mmwrite, sp.coo_array(A)),
        "E.mtx": written(scipy.io.mmwrite, sp.coo_array(B @ B.T), symmetry="symmetric"),
        "N1.mtx": written(scipy.io.mmwrite, B @ B.T, symmetry="symmetric"),
        "N2.npz": written(sp.save_npz, sp.csr_array(A), compressed=False),
        "B.mtx": written(scipy.io.mmwrite, B),
        "C.mtx.gz": gzip.compress(written(scipy.io.mmwrite, C), mtime=0),
    }
    return [
        *(("m.mat", {"m.mat": content}) for content in files),
        *((f"m{s}", {f"m{s}": (saved / f"reduced_v2{s}").read_bytes()}) for s in (".mat", ".npz")),
        *[(".", {name: text.encode() for name, text in tables.items()}), (".", markets)] * 2,
    ]


def mutated(content, rng):
    data = bytearray(content)
    for _ in range(rng.randint(1, 3)):
        at, size = rng.randrange(len(data) + 1), rng.randint(1, 16)
        match rng.randrange(7):
            case 0:
                data[at : at + 1] = rng.randbytes(1)
            case 1:
                del data[at : at + rng.choice([size, len(data)])]
            case 2:
                data[at:at] = data[max(at - size, 0) : at] * rng.choice([1, 50])
            case 3 | 4:
                data[at // 4 * 4 : at // 4 * 4 + 4] = rng.choice(NUMBERS).to_bytes(4, "little")
            case _ if spans := [found.span() for found in re.finditer(rb"[\d.]+", data)]:
                data[slice(*rng.choice(spans))] = rng.choice(WORDS)
    return bytes(data)


def cases(count):
    """The path to load and the files by name, one of them mutated."""
    originals = samples()
    for seed in range(count):
        rng, (path, files) = random.Random(seed), originals[seed % len(originals)]
        name = rng.choice(sorted(files))
        yield path, files | {name: mutated(files[name], rng)}


def outcome(path, files):
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            Path(folder, name).write_bytes(content)
        try:
            return type(cb.load(Path(folder, path))).__name__
        except ValueError as error:
            cause = error.__cause__  # the cap must not be what stops a load
            hit_cap = isinstance(cause, MemoryError) and not isinstance(cause, ValueError)
            return "out of memory" if hit_cap else "ValueError"
        except Exception:
            return traceback.format_exc(-2)


def main(count):
    import resource

    warnings.simplefilter("ignore", cb.BilinearWarning)
    assert {outcome(*sample) for sample in samples()} == {"BilinearSS"}
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + MORE_BYTES,) * 2)
    faulthandler.register(signal.SIGPROF, chain=True)
    counts = collections.Counter()
    for case in cases(count):
        signal.setitimer(signal.ITIMER_PROF, SECONDS_PER_FILE)  # its signal ends the process
        counts[outcome(*case)] += 1
    print(dict(counts))
    assert counts.keys() == {"BilinearSS", "ValueError"}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_mutated_files():
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    run = subprocess.run([sys.executable, __file__, "600"], env=environment, capture_output=True)
    assert run.returncode == 0, (run.stdout + run.stderr).decode()


if __name__ == "__main__":
    main(int(sys.argv[1]))
