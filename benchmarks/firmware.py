"""Exported C, compiled for this machine or for an emulated Cortex-M4F."""

import ctypes
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

import control_bilinear as cb

STRICT = ["-std=c99", "-O2", "-Wall", "-Wextra", "-Wdouble-promotion", "-pedantic", "-Werror"]
RUN = """#include "model.h"
void run(REAL *x, const REAL *u, REAL *y, int steps)
{
    for (int i = 0; i < steps; i++, u += MODEL_NINPUTS) {
        if (y)
            model_output(x, u, y + i * MODEL_NOUTPUTS);
        model_step(x, u);
    }
}
"""
#: The cross-compiler's runtime has no powf.
POWER = """#include <math.h>
float powf(float x, float y) { return x == 0 ? y == 0 : expf(y * logf(x)); }
"""


class Compiled:
    """A model that is exported into a folder, compiled and loaded."""

    def __init__(self, model, folder, Ts, flags=(), **keywords):
        cb.export_c(model, Path(folder, "model.c"), Ts, **keywords)
        self.model, self.header = model, Path(folder, "model.h").read_text()
        real = "float" if keywords.get("precision") == "single" else "double"
        self.dtype = np.dtype(real[0])
        Path(folder, "run.c").write_text(RUN.replace("REAL", real))
        command = ["cc", *STRICT, *flags, "-fPIC", "-c", "model.c", "run.c"]
        subprocess.run(command, cwd=folder, check=True)
        # Linked apart, as a library from -ffast-math would change the rounding of this process.
        link = ["cc", "-shared", "model.o", "run.o", "-o", "model.so", "-lm"]
        subprocess.run(link, cwd=folder, check=True)
        self.size = int(re.search(r"_NSTATES (\d+)", self.header)[1])
        self.library = ctypes.CDLL(str(Path(folder, "model.so")))

    def _call(self, name, *arguments):
        pointers = (a.ctypes if isinstance(a, np.ndarray) else a for a in arguments)
        return getattr(self.library, name)(*pointers)

    def _copies(self, *arrays):
        return [np.array(array, self.dtype, order="C", ndmin=1) for array in arrays]

    def _padded(self, x):
        return np.pad(np.ravel(x), (0, self.size - np.size(x)))

    def reset(self):
        self._call("model_reset", x := np.full(self.size, np.nan, self.dtype))
        return x

    def step(self, x, u):
        """The next state, and in single precision the status."""
        x, u = self._copies(self._padded(x), u)
        return x, self._call("model_step", x, u)

    def run(self, x, inputs, outputs=True):
        """The outputs before each step for rows of inputs, or else the last state."""
        x, inputs, y = self._copies(
            self._padded(x), inputs, np.zeros((len(inputs), self.model.noutputs))
        )
        self._call("run", x, inputs, y if outputs else None, len(inputs))
        return y if outputs else x[: self.model.nstates]

    def jacobians(self, x, u, both=True):
        n, m = self.size, self.model.ninputs
        x, u, A, B = self._copies(
            self._padded(x), u, np.full((n, n), np.nan), np.full((n, m), np.nan)
        )
        self._call("model_jacobians", x, u, A, B if both else None)
        return A, B


def by_sample(model, Ts, x, inputs):
    """The exact outputs before each step for rows of inputs, and the last state."""
    step, outputs = model.sample(Ts), []
    for u in inputs:
        outputs.append(step.outfcn(0, x, u, {}))
        x = step.updfcn(0, x, u, {})
    return np.array(outputs), x


def slope_error(jacobians, exact):
    """The larger relative error, of A - I and of B."""
    (A, B), norm = jacobians, np.linalg.norm
    change = norm(exact.A - np.eye(exact.nstates)) or 1
    return np.max([norm(A - exact.A) / change, norm(B - exact.B) / norm(exact.B)])


def on_cortex_m4(folder, x, u, function="model_step"):
    """The instructions of the function, its bytes of flash and stack, and the next x."""
    import unicorn
    import ziglang
    from elftools.elf.elffile import ELFFile
    from unicorn import arm_const as arm

    headers = Path(ziglang.__file__).parent / "lib/libc/include"
    command = [sys.executable, "-m", "ziglang", "cc", "-target", "thumb-freestanding-eabihf"]
    command += ["-mcpu=cortex_m4+vfp4d16sp", "-O2", "-fhosted", "-fbuiltin", "-fno-math-errno"]
    command += [f"-isystem{headers / part}" for part in ("arm-linux-musl", "generic-musl")]
    command += [
        "-ffunction-sections",
        f"-Wl,-e,{function}",
        "model.c",
        "power.c",
        "-o",
        "model.elf",
    ]
    Path(folder, "power.c").write_text(POWER)
    subprocess.run(command, cwd=folder, check=True)

    chip = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB | unicorn.UC_MODE_MCLASS)
    chip.ctl_set_cpu_model(arm.UC_CPU_ARM_CORTEX_M4)
    ram, size, end, count = 0x2000_0000, 0x10_0000, 0x100, 0
    chip.mem_map(0, size)
    chip.mem_map(ram, size)
    with Path(folder, "model.elf").open("rb") as file:
        elf = ELFFile(file)
        loaded = [part for part in elf.iter_sections() if part["sh_flags"] & 2]
        for part in loaded:
            chip.mem_write(part["sh_addr"], part.data())
        entry, flash = elf["e_entry"], sum(part["sh_size"] for part in loaded)
    chip.mem_write(ram, x.tobytes() + u.tobytes())
    deepest = top = ram + size
    pointers = {"R0": ram, "R1": ram + x.nbytes, "R2": ram + x.nbytes + u.nbytes}
    for register, value in (pointers | {"SP": top, "LR": end | 1}).items():
        chip.reg_write(getattr(arm, f"UC_ARM_REG_{register}"), value)

    def on_block(chip, address, length, _):
        """A hook on instructions would miss those that an IT block skips."""
        nonlocal count, deepest
        code, place = chip.mem_read(address, length), 0
        while place < length:
            count, place = count + 1, place + (4 if code[place + 1] >= 0xE8 else 2)
        deepest = min(deepest, chip.reg_read(arm.UC_ARM_REG_SP))

    def on_write(chip, access, address, *_):
        nonlocal deepest
        deepest = min(deepest, address) if address >= ram + size // 2 else deepest

    chip.hook_add(unicorn.UC_HOOK_BLOCK, on_block)
    chip.hook_add(unicorn.UC_HOOK_MEM_WRITE, on_write)
    chip.emu_start(entry | 1, end)
    return count, flash, top - deepest, np.frombuffer(chip.mem_read(ram, x.nbytes), x.dtype)
