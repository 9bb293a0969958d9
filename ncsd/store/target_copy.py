"""The second copy of the targets, beside the SQLite file. Nodes can send all the rest again."""

import logging
from collections.abc import Mapping
from pathlib import Path

from ncsd.errors import InputError
from ncsd.service.state_folder import read_json, write_whole
from ncsd.stored.server import FORMAT, TARGETS_FILE, VERSION_DIGITS, Target, TargetCopy, digest_of

_log = logging.getLogger(__name__)


def write(folder: Path, entries: dict[str, bytes]) -> None:
    """Raises OSError."""
    path = folder / TARGETS_FILE
    if entries or path.exists():
        copy = TargetCopy(format=FORMAT, entries=entries, digest=digest_of(entries))
        write_whole(path, copy.to_json())


def lost_from(held: Mapping[str, bytes], folder: Path) -> dict[str, bytes]:
    """The copy's entries of which the database has neither the same nor a later version.

    Only the copy has a checksum, so it is believed where the two differ within one version.
    """
    copy = read_json(folder / TARGETS_FILE, TargetCopy, FORMAT)
    lost = {
        name: entry
        for name, entry in (copy.entries if copy else {}).items()
        if held.get(name) != entry and _version(held.get(name, b"")) <= _version(entry)
    }
    if lost:
        _log.warning("restoring %d entries from %s", len(lost), folder / TARGETS_FILE)
    return lost


def _version(entry: bytes) -> int:
    """It is written twice in an entry. One that is damaged has -1."""
    try:
        version = Target.from_msgpack(entry[VERSION_DIGITS:]).version
    except InputError:
        return -1
    return version if entry.startswith(b"%0*d" % (VERSION_DIGITS, version)) else -1
