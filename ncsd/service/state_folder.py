"""A daemon's state folder: holding it alone, writing to it, and setting a damaged file aside."""

import fcntl
import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ncsd.errors import NcsdError

_log = logging.getLogger(__name__)


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Make the folder if need be, and lock it: two daemons that shared one would share a key."""
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        descriptor = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise NcsdError(
            f"cannot use the state folder {folder}: {error.strerror}; choose another --state-dir"
        ) from error
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise NcsdError(
                f"another ncsd is running with the state folder {folder}; "
                "stop it, or give this one its own --state-dir"
            ) from None
        yield
    finally:
        os.close(descriptor)


def write_whole(path: Path, data: bytes) -> None:
    """All or nothing, and only for the owner to read. Raises OSError."""
    draft = path.with_suffix(".new")
    try:
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


def set_aside(path: Path, reason: str, *, companions: tuple[str, ...] = ()) -> None:
    """Rename a damaged file, and those whose names add ``companions`` to it. Nothing is deleted."""
    aside = f"{path}.damaged-{time.time_ns() // 1000}"
    try:
        for ending in ("", *companions):
            if (source := Path(f"{path}{ending}")).exists():
                source.rename(aside + ending)
    except OSError as error:
        raise NcsdError(f"{path} is damaged, and cannot be moved: {error.strerror}") from error
    _log.warning("%s is damaged (%s); it is set aside as %s", path, reason, aside)


def newer_format(where: object, found: int, known: int) -> NcsdError:
    return NcsdError(
        f"{where} has format {found}, from a newer ncsd; this one reads up to format {known}. "
        "Nothing was changed: upgrade ncsd, or point it at other state"
    )
