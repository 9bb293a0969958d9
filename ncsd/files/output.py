"""Creates output files so that a failure never costs the file that was there."""

import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ncsd import InputError
from ncsd.files.source import PathLike


def check_output(path: PathLike, *, endings: Sequence[str] = (".csv", ".npy")) -> None:
    """Refuse, before any long work, a file that has none of the endings or cannot be written."""
    target = Path(path)
    if target.suffix.lower() not in endings:
        raise InputError(f"cannot write {path}: the name must end in {' or '.join(endings)}")
    with _reporting(path):
        _refuse_unwritable(path, target.resolve())


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the place of ``path`` only if the block ends well."""
    with _reporting(path):
        target = Path(path).resolve()
        _refuse_unwritable(path, target)
        if _is_special(target):
            with target.open("wb") as file:
                yield file
            return
        draft = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.tmp")
        try:
            with draft.open("xb") as file:
                if target.exists():
                    shutil.copymode(target, draft)
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def _is_special(target: Path) -> bool:
    """A pipe or a device is written to, never replaced."""
    return target.exists() and not target.is_file()


def _refuse_unwritable(path: PathLike, target: Path) -> None:
    if target.is_dir():
        problem = "it is a folder"
    elif not target.parent.is_dir():
        problem = f"there is no folder {Path(path).parent}"
    elif target.exists() and not os.access(target, os.W_OK):
        problem = "the file is read-only"
    elif not _is_special(target) and not os.access(target.parent, os.W_OK | os.X_OK):
        problem = f"the folder {target.parent} is not writable"
    else:
        return
    raise InputError(f"cannot write {path}: {problem}")


@contextmanager
def _reporting(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
