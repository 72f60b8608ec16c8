"""Compilation of an FMU's shared library for this platform, and its paths inside the FMU."""

import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from ..errors import warn
from .fmu_wrapper import DECLARATIONS

#: For each `sys.platform` but Linux: its name in FMI's short folder names (win64), its name in the
#: long ones (aarch64-windows), and the suffix of its shared libraries.
_SYSTEMS = {"win32": ("win", "windows", "dll"), "darwin": ("darwin", "darwin", "dylib")}
_X86 = re.compile("x86(_64)?|amd64|i[3-6]86")
#: Matches the signature of each FMI function in the wrapper's source, to declare it as exported.
_DEFINITION = re.compile(rb"^(?:const char \*|void |fmi2\w+ )fmi2\w+\([^)]*\)", re.MULTILINE)


def binaries(stem: str, sources: dict[str, bytes]) -> dict[str, bytes]:
    """Compile the `sources`, and return the library's bytes keyed by its paths in the FMU.

    If the compiler fails, this warns and returns an empty dict.
    """
    short, long, suffix = _SYSTEMS.get(sys.platform, ("linux", "linux", "so"))
    library = f"{stem}.{suffix}"
    # On Windows, clang refuses -fPIC, and the math functions need no -lm.
    own = [] if sys.platform == "win32" else ["-fPIC", "-fvisibility=hidden", "-lm"]
    command = [*_compiler(), "-std=c99", "-O2", "-shared", "-o", library, f"{stem}.c", *own]
    exports = b"".join(b"EXPORTED %b;\n" % f for f in _DEFINITION.findall(sources[f"{stem}.c"]))
    with tempfile.TemporaryDirectory() as folder:
        for file, text in (sources | {"fmi2Functions.h": DECLARATIONS.encode() + exports}).items():
            Path(folder, file).write_bytes(text)
        try:
            subprocess.run(command, cwd=folder, check=True, capture_output=True, errors="replace")
            content = Path(folder, library).read_bytes()
        except (OSError, subprocess.CalledProcessError) as error:
            warn(
                "the FMU has its sources but no binary, as the C compiler failed: "
                f"{getattr(error, 'stderr', '')[-300:] or error}. Name one in the environment "
                "variable CC, or let the importing tool build the sources."
            )
            return {}
    return {f"binaries/{name}/{library}": content for name in _folders(short, long)}


def _compiler() -> list[str]:
    """The compiler command, from the variable CC or else the first of cc, gcc and clang found.

    CC may be a path that contains spaces, or a command with options.
    """
    given = os.environ.get("CC", "").strip()
    words = shlex.shlex(given, posix=True)
    # A backslash is no escape character here, as it is part of Windows paths.
    words.whitespace_split, words.commenters, words.escape = True, "", ""
    usual = next(filter(shutil.which, ("cc", "gcc", "clang")), "cc")
    program, *options = [given] if shutil.which(given) else list(words) or [usual]
    return [os.path.abspath(program) if os.path.isfile(program) else program, *options]


def _folders(short: str, long: str) -> list[str]:
    """The folders under binaries/ that get the library.

    A short name such as linux64 means x86, so other processors get a long name such as
    aarch64-linux. They keep the short name too, because FMPy looks there for an FMI 2 library on
    any processor.
    """
    machine, bits = platform.machine().lower(), 64 if sys.maxsize > 2**32 else 32
    if machine.startswith(("arm", "aarch")):
        machine = f"aarch{bits}"
    return [f"{machine}-{long}"] * (not _X86.fullmatch(machine)) + [f"{short}{bits}"]
