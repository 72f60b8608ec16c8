"""Checks of an export's file stem (the NAME of NAME.c), which also prefixes its C identifiers."""

import re
from pathlib import Path

from ..errors import warn

_KEYWORDS = re.compile(
    "auto|break|case|char|const|continue|default|do|double|else|enum|extern|float|for|goto|if|"
    "inline|int|long|register|restrict|return|short|signed|sizeof|static|struct|switch|typedef|"
    "union|unsigned|void|volatile|while|_Bool|_Complex|_Imaginary"
)
_SYSTEM_HEADERS = re.compile(
    # ISO C, up to C23
    "assert|complex|ctype|errno|fenv|float|inttypes|iso646|limits|locale|setjmp|signal|stdalign|"
    "stdarg|stdatomic|stdbit|stdbool|stdckdint|stddef|stdint|stdio|stdlib|stdnoreturn|string|"
    "tgmath|threads|time|uchar|wchar|wctype|"
    # POSIX
    "aio|cpio|devctl|dirent|dlfcn|endian|fcntl|fmtmsg|fnmatch|ftw|glob|grp|iconv|langinfo|libgen|"
    "libintl|monetary|mqueue|ndbm|netdb|nl_types|poll|pthread|pwd|regex|sched|search|semaphore|"
    "spawn|strings|stropts|syslog|tar|termios|trace|ulimit|unistd|utime|utmpx|wordexp|"
    # The C libraries of Linux, macOS, Windows and microcontrollers, and their compilers
    "alloca|byteswap|elf|err|error|execinfo|features|getopt|ieee754|link|malloc|memory|paths|"
    "syscall|sysexits|ucontext|values|wait|availability|xlocale|conio|corecrt|crtdefs|direct|"
    "intrin|io|process|sal|tchar|vadefs|vcruntime|windows|ieeefp|newlib|picolibc|reent|arduino|"
    "cpuid|omp|syslimits|unwind|varargs"
)
_DEVICES = re.compile("aux|con|nul|prn|(com|lpt)[0-9]")


def checked_stem(path: Path) -> str:
    """The stem of `path`. Raises if C cannot use it, and warns if only some platforms can."""
    stem = path.stem
    if path.suffix not in ("", ".c", ".h"):
        raise ValueError(f"path must end in .c or .h, or have no suffix; {path.name!r} does not")
    if not re.fullmatch("[A-Za-z_][A-Za-z0-9_]*", stem) or _KEYWORDS.fullmatch(stem):
        raise ValueError(
            f"the stem of path, {stem!r}, names the functions but is no C identifier. Use "
            "ASCII letters, digits and _, with no digit first, and no keyword."
        )
    if stem.lower() == "math":
        raise ValueError("path would hide <math.h>, which the code needs; choose another stem")
    if trouble := _trouble(stem.lower()):  # the file systems of Windows and macOS ignore case
        warn(f"the stem of path, {stem!r}, {trouble}. Choose another stem.")
    return stem


def _trouble(stem: str) -> str | None:
    """Why a lower-case stem may fail on some platform, as a phrase for the warning; or None."""
    if _SYSTEM_HEADERS.fullmatch(stem):
        return f"hides the system header <{stem}.h> when its folder is on the include path"
    if _DEVICES.fullmatch(stem):
        return "is reserved for a device on Windows, where files of that name cannot be used"
    if stem.startswith("_"):
        return "makes identifiers with a leading underscore, which are reserved in C"
    if "__" in f"{stem}_":
        return "makes identifiers with two underscores in a row, which are reserved in C++"
    return None
