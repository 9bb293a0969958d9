"""What a node keeps across restarts: its key, and its last position.

They are two files, so that the key is written once and no later fault can cost a host its name.
"""

import logging
import secrets
from pathlib import Path

from pydantic import Field

from ncsd.errors import InputError, NcsdError
from ncsd.positioning import Position
from ncsd.service.state_folder import newer_format, set_aside, write_whole
from ncsd.wire.base import Message
from ncsd.wire.codec import JSON, M, decode, encode
from ncsd.wire.fleet import KEY_BYTES

FORMAT = 1
KEY_FILE = "key.json"
POSITION_FILE = "position.json"
_MAX_FILE_BYTES = 1 << 20

_log = logging.getLogger(__name__)


class _Versioned(Message):
    format: int = Field(ge=1)


class _StoredKey(_Versioned):
    key: bytes = Field(min_length=KEY_BYTES, max_length=KEY_BYTES)


class _StoredPosition(_Versioned):
    name: str
    position: bytes


class NodeState:
    """With no folder, nothing is kept. ``trouble`` says why the last write failed."""

    def __init__(self, folder: Path | None, name: str) -> None:
        self.trouble: str | None = None
        self.is_kept = folder is not None
        self._folder = folder
        self._name = name
        stored = self._read(KEY_FILE, _StoredKey)
        self.restored = self._read_position()
        self.key = stored.key if stored else secrets.token_bytes(KEY_BYTES)
        self._key_is_saved = stored is not None
        self.save(None)

    def save(self, position: Position | None) -> None:
        """Blocks on the disk. A failure is noted, never raised."""
        if self._folder is None:
            return
        try:
            if not self._key_is_saved:
                _write(self._folder / KEY_FILE, _StoredKey(format=FORMAT, key=self.key))
                self._key_is_saved = True
            if position is not None:
                stored = _StoredPosition(
                    format=FORMAT, name=self._name, position=position.to_bytes()
                )
                _write(self._folder / POSITION_FILE, stored)
        except OSError as error:
            trouble = f"cannot write to {self._folder} ({error.strerror}); running from memory"
            if not self.trouble:
                _log.warning("%s", trouble)
            self.trouble = trouble
        else:
            self.trouble = None

    def _read_position(self) -> Position | None:
        stored = self._read(POSITION_FILE, _StoredPosition)
        if self._folder is None or stored is None or stored.name != self._name:
            return None
        try:
            return Position.from_bytes(stored.position)
        except InputError as error:
            set_aside(self._folder / POSITION_FILE, str(error))
            return None

    def _read(self, file_name: str, kind: type[M]) -> M | None:
        if self._folder is None:
            return None
        path = self._folder / file_name
        try:
            with path.open("rb") as file:
                data = file.read(_MAX_FILE_BYTES)
            if (found := decode(data, _Versioned, JSON).format) > FORMAT:
                raise newer_format(path, found, FORMAT)
            return decode(data, kind, JSON)
        except FileNotFoundError:
            return None
        except OSError as error:
            raise NcsdError(f"cannot read {path}: {error.strerror}") from error
        except InputError as error:
            set_aside(path, str(error))
            return None


def _write(path: Path, message: Message) -> None:
    write_whole(path, encode(message, JSON) + b"\n")
