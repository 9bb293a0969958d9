"""What a node keeps across restarts: its key, its last position, and the pairs that it swept.

They are separate files, so that the key is written once and no later fault can cost a host its
name.
"""

import logging
import secrets
import time
from contextlib import suppress
from pathlib import Path

from ncsd.agent.agent import Agent
from ncsd.errors import InputError
from ncsd.node.core import Core, order_of
from ncsd.positioning import Position
from ncsd.service.state_folder import File, read_json, set_aside, write_whole
from ncsd.stored import base, node
from ncsd.stored.node import FORMAT, KEY_FILE, LOST_KEY_FILE, PAIRS_FILE, POSITION_FILE
from ncsd.wire.addresses import Address, as_ip
from ncsd.wire.fleet import KEY_BYTES, Contact

_log = logging.getLogger(__name__)


class StoredPairs(node.Pairs):
    """The file of pairs, to and from an agent."""

    @classmethod
    def of(cls, core: Core) -> "StoredPairs":
        now, ip = time.monotonic(), as_ip(Address.parse(core.record.address).host)
        pairs = [
            (
                _to_stored(order.contact),
                order.identity,
                order.role if peer.is_swept else "near",
                peer.row.rtt_ms,
                round(max(now - peer.row.measured_at, 0), 1),
            )
            for peer in core.agent.measurer.peers.values()
            if peer.row.rtt_ms and (order := peer.order).role not in ("target", "passing")
        ]
        return cls.model_construct(
            format=FORMAT,
            name=core.record.name,
            incarnation=core.record.incarnation,
            saved_at=time.time(),
            address=str(ip) if ip else None,
            pairs=pairs,
        )

    def restore(self, agent: Agent) -> None:
        """A host that does not sweep only checks by them that it is where it was."""
        now = time.monotonic()
        saved_at = now - max(time.time() - self.saved_at, 0)
        rows = [
            (
                order_of(_from_stored(contact, identity), role if agent.sweeps else "passing"),
                rtt_ms,
                saved_at - age_s,
            )
            for contact, identity, role, rtt_ms, age_s in self.pairs
        ]
        agent.measurer.restore(rows, now)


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
        pairs = self._read(PAIRS_FILE, StoredPairs)
        self._pairs = pairs if pairs and pairs.name == name else None
        self.incarnation = self._pairs.incarnation if self._pairs else secrets.randbits(32)
        self.address = self._pairs.address if self._pairs else None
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

    def restore(self, agent: Agent) -> None:
        stored, self._pairs = self._pairs, None
        if self._folder and stored:
            try:
                with base.explained():
                    stored.restore(agent)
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


def _from_stored(contact: base.Contact, identity: int) -> Contact:
    return Contact(
        identity=identity,
        name=contact.name,
        address=contact.address,
        other_address=contact.other_address,
        tls=contact.tls,
    )
