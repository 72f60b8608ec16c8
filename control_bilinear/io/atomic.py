"""Writing files so that a failure leaves the old ones as they were."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO


def as_path(path: Any) -> Path:
    """The caller's path, with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a Path, not {type(path).__name__}")
    return Path(path).expanduser()


def write_files(writers: Mapping[Path, Callable[[BinaryIO], object]]) -> None:
    """Write several files so that either all of them are replaced or none is.

    `writers` maps each path to a function that writes the content. Each file is first written as a
    draft, under a temporary name in the folder of its path. When all drafts are complete, they are
    renamed to their paths, in reverse order. If a rename fails, the earlier renames are undone.
    """
    targets = {path: _target(path) for path in writers}
    drafts = {path: _temporary(target) for path, target in targets.items()}
    try:
        for path, write in writers.items():
            with _naming(path), drafts[path].open("xb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
                if targets[path].exists():
                    shutil.copymode(targets[path], drafts[path])
        with contextlib.ExitStack() as undo:
            for path in reversed(list(writers)):
                with _naming(path):
                    if len(writers) > 1:
                        undo.enter_context(_restoring(targets[path], drafts[path]))
                    os.replace(drafts[path], targets[path])
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):  # the draft was renamed, or was never created
                draft.unlink()


@contextlib.contextmanager
def _restoring(target: Path, draft: Path) -> Iterator[None]:
    """Back up `target`, and restore it if the block fails after `draft` has replaced it."""
    old, existed = _temporary(target), target.exists()
    try:
        if existed:
            shutil.copy2(target, old)
        yield
    except BaseException as failure:
        try:
            if draft.exists():
                old.unlink(missing_ok=True)
            elif existed:
                os.replace(old, target)
            else:
                target.unlink()
        except OSError:
            kept = f"; its old content is in {old}" if old.exists() else ""
            failure.add_note(f"{target} could not be put back as it was{kept}")
        raise
    old.unlink(missing_ok=True)


def _temporary(target: Path) -> Path:
    return target.with_name(f".{secrets.token_hex(8)}.tmp")


def _target(path: Path) -> Path:
    target = path.resolve()  # write to the target of a symbolic link, so that the link survives
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save {path}: there is no folder {target.parent}")
    if target.is_dir():
        raise IsADirectoryError(f"cannot save {path}: it is a folder")
    return target


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Re-raise an OSError with `path` as its file name, in place of the temporary file's name."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise type(error)(error.errno, error.strerror, str(path)) from None
