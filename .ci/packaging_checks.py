"""`lowest` prints the oldest dependencies admitted; `contents` checks a wheel and an sdist."""

import sys
import tarfile
import tomllib
import zipfile
from pathlib import Path


def lowest() -> None:
    project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
    print("\n".join(project["dependencies"]).replace(">=", "=="))


def contents(*archives: str) -> None:
    sources = {path.as_posix() for path in Path("control_bilinear").rglob("*.py")}
    for archive in archives:
        if archive.endswith(".whl"):
            names = set(zipfile.ZipFile(archive).namelist())
        else:
            with tarfile.open(archive) as sdist:
                names = {name.partition("/")[2] for name in sdist.getnames()}
        missing = (sources | {"control_bilinear/py.typed"}) - names
        data = {name for name in names if name.endswith((".mat", ".npz", ".tex", ".json"))}
        if missing or data:
            sys.exit(f"{archive} lacks {sorted(missing)} and should not hold {sorted(data)}")


if __name__ == "__main__":
    {"lowest": lowest, "contents": contents}[sys.argv[1]](*sys.argv[2:])
