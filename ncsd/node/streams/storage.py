"""Streams on disk: one .npz each, named by a digest so that any stream name is safe."""

import hashlib
import io
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ncsd.service.state_folder import newer_format, set_aside, write_whole
from ncsd.solvers.grouse import Tracker

FORMAT = 1


class StreamFiles:
    def __init__(self, state_dir: Path) -> None:
        self._folder = state_dir / "streams"

    def load(self) -> Iterator[tuple[str, Tracker]]:
        for path in sorted(self._folder.glob("*.npz")):
            try:
                with path.open("rb") as file, np.load(file) as stored:
                    if (found := int(stored["format"])) > FORMAT:
                        raise newer_format(path, found, FORMAT)
                    name, tracker = str(stored["name"]), Tracker.restore(stored)
                if path != self._path(name):
                    raise ValueError("it holds another stream than its name says")
            except (
                OSError,
                EOFError,
                KeyError,
                TypeError,
                ValueError,
                zipfile.BadZipFile,
            ) as error:
                set_aside(path, str(error))
            else:
                yield name, tracker

    def save(self, name: str, data: bytes) -> None:
        """Whole or not at all. Raises OSError."""
        self._folder.mkdir(exist_ok=True, mode=0o700)
        write_whole(self._path(name), data)

    def remove(self, name: str) -> None:
        if self._folder.is_dir():
            self._path(name).unlink(missing_ok=True)

    def _path(self, name: str) -> Path:
        return self._folder / f"{hashlib.sha256(name.encode()).hexdigest()[:32]}.npz"


def packed(name: str, tracker: Tracker) -> bytes:
    arrays: dict[str, Any] = {"format": FORMAT, "name": name, **tracker.state()}
    np.savez(data := io.BytesIO(), **arrays)
    return data.getvalue()
