"""A daemon's state folder: holding it alone, writing to it, and setting a damaged file aside."""

import fcntl
import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from ncsd.errors import InputError, NcsdError
from ncsd.stored.base import Versioned
from ncsd.wire.status import Finding

_MAX_JSON_BYTES = 1 << 26
_NAMED = 3

File = TypeVar("File", bound=Versioned)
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


def read_json(path: Path, kind: type[File], known_format: int) -> File | None:
    """None if the file is missing, or is damaged and so is set aside."""
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_JSON_BYTES)
        if (found := Versioned.from_json(data).format) > known_format:
            raise newer_format(path, found, known_format)
        return kind.from_json(data)
    except FileNotFoundError:
        return None
    except OSError as error:
        raise NcsdError(f"cannot read {path}: {error.strerror}") from error
    except InputError as error:
        set_aside(path, str(error))
        return None


def aside_name(path: Path) -> str:
    return f"{path}.damaged-{time.time_ns() // 1000}"


def set_aside(path: Path, reason: str, *, companions: tuple[str, ...] = ()) -> None:
    """Rename a damaged file, and those whose names add ``companions`` to it. Nothing is deleted."""
    aside = aside_name(path)
    try:
        for ending in ("", *companions):
            if (source := Path(f"{path}{ending}")).exists():
                source.rename(aside + ending)
    except OSError as error:
        raise NcsdError(f"{path} is damaged, and cannot be moved: {error.strerror}") from error
    _log.warning("%s is damaged (%s); it is set aside as %s", path, reason, aside)


class DamagedFiles:
    """Those that had been set aside when this was made. They are a problem until they are removed.

    So the problem outlasts a restart, and a daemon with none never asks the disk about them.
    """

    def __init__(self, folder: Path | None) -> None:
        patterns = "*.damaged-*[0-9]", "streams/*.damaged-*[0-9]"
        self._paths = sorted(path for p in patterns for path in folder.glob(p)) if folder else []

    def problems(self) -> list[Finding]:
        self._paths = list(filter(os.path.exists, self._paths))
        if not self._paths:
            return []
        named = ", ".join(map(str, self._paths[:_NAMED])) + ", ..." * (len(self._paths) > _NAMED)
        message = (
            "damaged or outdated state was set aside, and the daemon runs without what it could "
            f"not restore. Check the disk, and then remove {named}"
        )
        return [Finding.of("state-damaged", message)]


def newer_format(where: object, found: int, known: int) -> NcsdError:
    return NcsdError(
        f"{where} has format {found}, from a newer ncsd; this one reads up to format {known}. "
        "Nothing was changed: upgrade ncsd, or point it at other state"
    )
