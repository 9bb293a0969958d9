"""Streams on disk: one .npz each, named by a digest so that any stream name is safe."""

import hashlib
import io
import logging
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ncsd.errors import NcsdError
from ncsd.service.state_folder import newer_format, set_aside, write_whole
from ncsd.solvers.grouse import Tracker
from ncsd.wire.problems import Unavailable

FORMAT = 1

_log = logging.getLogger(__name__)


class StreamFiles:
    """A file that is damaged is set aside. One that cannot be read may be healthy, so it stays.

    Each has a copy from when it was first saved, so that damage costs only what it learned since.
    """

    def __init__(self, state_dir: Path) -> None:
        self._folder = state_dir / "streams"
        self._unread: dict[Path, str] = {}

    def load(self) -> Iterator[tuple[str, Tracker]]:
        for path in self._listed():
            stream = self._read(path)
            if stream is None and path not in self._unread:
                with suppress(OSError):  # it has no copy
                    _copy_of(path).rename(path)
                    stream = self._read(path)
            if stream:
                with suppress(OSError):  # the next save tries again, and reports it
                    _keep_copy(path)
                yield stream

    def check_read(self, name: str) -> None:
        """Refuses a name that an unread file may hold: a new stream would write over it."""
        if why := self._unread.get(self._path(name)) or self._unread.get(self._folder):
            raise Unavailable(why)

    def save(self, name: str, data: bytes) -> None:
        """Whole or not at all. Raises OSError."""
        self._folder.mkdir(exist_ok=True, mode=0o700)
        if not (path := self._path(name)).exists():
            _copy_of(path).unlink(missing_ok=True)  # of an earlier stream of that name
        write_whole(path, data)
        _keep_copy(path)

    def remove(self, name: str) -> None:
        if self._folder.is_dir():
            self._path(name).unlink(missing_ok=True)
            _copy_of(self._path(name)).unlink(missing_ok=True)

    def _read(self, path: Path) -> tuple[str, Tracker] | None:
        try:
            data = path.read_bytes()
        except OSError as error:
            self._leave(path, f"cannot read {path}: {error.strerror}")
            return None
        try:
            stored = _arrays(data)
            if (found := int(stored["format"])) <= FORMAT:
                name, tracker = str(stored["name"]), Tracker.restore(stored)
                if path != self._path(name):
                    raise ValueError("it holds another stream than its name says")
        except MemoryError:
            raise
        except Exception as error:  # noqa: BLE001 - zipfile has no one class for damage
            self._set_aside(path, str(error) or type(error).__name__)
            return None
        if found > FORMAT:
            raise newer_format(path, found, FORMAT)
        return name, tracker

    def _listed(self) -> list[Path]:
        try:
            # Not glob, which takes a folder that it may not read for an empty one.
            return sorted(path for path in self._folder.iterdir() if path.suffix == ".npz")
        except (FileNotFoundError, NotADirectoryError):
            return []
        except OSError as error:
            self._leave(self._folder, f"cannot read {self._folder}: {error.strerror}")
            return []

    def _set_aside(self, path: Path, reason: str) -> None:
        try:
            set_aside(path, reason)
        except NcsdError as error:
            self._leave(path, str(error))

    def _leave(self, path: Path, why: str) -> None:
        self._unread[path] = f"{why}; mend that or remove it, and restart the node"
        _log.warning("%s", self._unread[path])

    def _path(self, name: str) -> Path:
        return self._folder / f"{hashlib.sha256(name.encode()).hexdigest()[:32]}.npz"


def packed(name: str, tracker: Tracker) -> bytes:
    arrays: dict[str, Any] = {"format": FORMAT, "name": name, **tracker.state()}
    np.savez(data := io.BytesIO(), **arrays)
    return data.getvalue()


def _copy_of(path: Path) -> Path:
    return path.with_suffix(".copy")


def _keep_copy(path: Path) -> None:
    if not _copy_of(path).exists():
        write_whole(_copy_of(path), path.read_bytes())


def _arrays(data: bytes) -> dict[str, Any]:
    """Checksums come first: numpy.load believes a header, and may never get to its checksum."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {
            name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)))
            for name in archive.namelist()
        }
