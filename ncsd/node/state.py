"""What a node keeps across restarts: its key, its last position, and the pairs that it swept.

They are separate files, so that the key is written once and no later fault can cost a host its
name.
"""

import logging
import math
import secrets
import time
from contextlib import suppress
from pathlib import Path

from ncsd.errors import InputError
from ncsd.positioning import Position
from ncsd.positioning.host.pair import Assignment
from ncsd.positioning.host.results import rtt_of
from ncsd.positioning.host.sweep import Sweep
from ncsd.service.state_folder import File, read_json, set_aside, write_whole
from ncsd.stored import base, node
from ncsd.stored.node import FORMAT, KEY_FILE, LOST_KEY_FILE, PAIRS_FILE, POSITION_FILE
from ncsd.wire.fleet import KEY_BYTES, Contact

_log = logging.getLogger(__name__)


class StoredPairs(node.Pairs):
    """The file of pairs, to and from a sweep."""

    @classmethod
    def of(cls, name: str, sweep: Sweep) -> "StoredPairs":
        now = time.monotonic()
        pairs = [
            (
                _to_stored(given.contact),
                given.identity,
                given.kind,
                rtt_ms,
                round(max(now - pair.measured_at, 0), 1),
            )
            for pair in sweep.ledger.pairs.values()
            if (given := pair.assignment) and (rtt_ms := rtt_of(pair.code)) < math.inf
        ]
        fields = {"name": name, "incarnation": sweep.incarnation, "saved_at": time.time()}
        return cls.model_construct(None, format=FORMAT, pairs=pairs, **fields)

    def restore(self, sweep: Sweep) -> None:
        down_s = max(time.time() - self.saved_at, 0)
        pairs = [
            (
                Assignment(contact.name, identity, kind, _from_stored(contact)),
                rtt_ms,
                age_s + down_s,
            )
            for contact, identity, kind, rtt_ms, age_s in self.pairs
        ]
        sweep.restore(self.incarnation, pairs)


class NodeState:
    """With no folder, nothing is kept. ``trouble`` says why the last write failed.

    ``lost_key`` tells that an earlier run may have registered under another key than this one.
    """

    def __init__(self, folder: Path | None, name: str) -> None:
        self.trouble: str | None = None
        self.is_kept = folder is not None
        self._folder = folder
        self._name = name
        had_key = folder is not None and any(folder.glob(KEY_FILE))
        stored = self._read(KEY_FILE, node.Key)
        self.restored = self._read_position()
        self.key = stored.key if stored else secrets.token_bytes(KEY_BYTES)
        self._key_is_saved = stored is not None
        self.save(None)
        self.lost_key = False
        if folder is not None:
            self.lost_key = stored is None and (had_key or not self._key_is_saved)
            with suppress(OSError):  # an empty file seldom needs room on the disk
                if self.lost_key:
                    (folder / LOST_KEY_FILE).touch(0o600)
                self.lost_key = (folder / LOST_KEY_FILE).exists()

    def note_registered(self) -> None:
        """The fleet knows the name by this key."""
        if self._folder is not None and self.lost_key and self._key_is_saved:
            self.lost_key = False
            with suppress(OSError):
                (self._folder / LOST_KEY_FILE).unlink()

    def save(self, position: Position | None, pairs: StoredPairs | None = None) -> None:
        """Blocks on the disk. A failure is noted, never raised."""
        if self._folder is None:
            return
        try:
            if not self._key_is_saved:
                _write(self._folder / KEY_FILE, node.Key(format=FORMAT, key=self.key))
                self._key_is_saved = True
            if position is not None:
                stored = node.Position(format=FORMAT, name=self._name, position=position.to_bytes())
                _write(self._folder / POSITION_FILE, stored)
            if pairs is not None:
                _write(self._folder / PAIRS_FILE, pairs)
        except OSError as error:
            trouble = f"cannot write to {self._folder} ({error.strerror}); running from memory"
            if not self.trouble:
                _log.warning("%s", trouble)
            self.trouble = trouble
        else:
            self.trouble = None

    def restore(self, sweep: Sweep) -> None:
        stored = self._read(PAIRS_FILE, StoredPairs)
        if self._folder and stored and stored.name == self._name:
            try:
                with base.explained():
                    stored.restore(sweep)
            except InputError as error:
                set_aside(self._folder / PAIRS_FILE, str(error))

    def _read_position(self) -> Position | None:
        stored = self._read(POSITION_FILE, node.Position)
        if self._folder is None or stored is None or stored.name != self._name:
            return None
        try:
            return Position.from_bytes(stored.position)
        except InputError as error:
            set_aside(self._folder / POSITION_FILE, str(error))
            return None

    def _read(self, file_name: str, kind: type[File]) -> File | None:
        return read_json(self._folder / file_name, kind, FORMAT) if self._folder else None


def _write(path: Path, content: base.Versioned) -> None:
    write_whole(path, content.to_json())


def _to_stored(contact: Contact) -> base.Contact:
    return base.Contact(
        name=contact.name,
        address=contact.address,
        other_address=contact.other_address,
        tls=contact.tls,
    )


def _from_stored(contact: base.Contact) -> Contact:
    return Contact(
        name=contact.name,
        address=contact.address,
        other_address=contact.other_address,
        tls=contact.tls,
    )
