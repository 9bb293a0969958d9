"""The targets that users have stored, the same on every server.

Of two entries for a name, the one with the higher version stands. A removal is an entry too, so
that neither a server nor a Redis with older data can bring the target back.
"""

import asyncio
import logging
import math
import time

from ncsd.errors import InputError
from ncsd.store.base import Store
from ncsd.stored.server import FORMAT, VERSION_DIGITS, Passage, Target
from ncsd.wire.targets import TargetRequest

# A removal is remembered for this long, or until there are so many later ones.
REMOVED_FOR_S = 30 * 86400.0
MAX_REMOVED = 10_000
_AT_ONCE = 100

_log = logging.getLogger(__name__)


class StoredTarget(Target):
    """A stored target, as the server uses it."""

    def request(self) -> TargetRequest:
        return TargetRequest.model_validate(self.model_dump(include={"address", "probe", "tags"}))

    def is_live(self, now: float) -> bool:
        return bool(self.address) and (self.ends_at is None or self.ends_at > now)


class TargetTable:
    """Each method that uses the store raises Unavailable if that cannot be done."""

    def __init__(self, store: Store) -> None:
        self.entries: dict[str, StoredTarget] = {}
        self.turn = asyncio.Lock()  # held from a `sync` to the `write` that rests on it
        self._store = store
        self._mark: bytes | None = None
        self._blobs: dict[str, bytes] = {}  # as they were last seen in the store
        self._synced_at = math.inf

    def draft(
        self, name: str, request: TargetRequest | None, *, configured: bool = False
    ) -> StoredTarget:
        """The next entry for a name. Without a request, it is a removal."""
        now, held = time.time(), self.entries.get(name)
        version = max(round(now * 1e6), held.version + 1 if held else 0)
        if request is None:
            return StoredTarget(name=name, version=version, ends_at=now)
        return StoredTarget(
            name=name,
            version=version,
            address=request.address.strip(),
            probe=request.endpoint()[0],
            tags=request.tags,
            ends_at=request.ttl_s and now + request.ttl_s,
            configured=configured,
        )

    async def write(self, *entries: StoredTarget) -> None:
        """Memory changes only once the store has."""
        rows = {entry.name: entry.packed() for entry in entries}
        passages = [*filter(None, map(self._passage_of, entries))]
        await self._store.write_targets(rows, passages, new=any(e.address for e in entries))
        self.entries.update((entry.name, entry) for entry in entries)
        self._blobs.update(rows)

    async def remove_ended(self) -> None:
        """The end of a lifetime is stored like any removal, so that it has its event just once."""
        now = time.time()
        removals = [
            StoredTarget(name=name, version=entry.version + 1, ends_at=entry.ends_at)
            for name, entry in self.entries.items()
            if entry.address and not entry.is_live(now)
        ]
        for first in range(0, len(removals), _AT_ONCE):
            await self.write(*removals[first : first + _AT_ONCE])

    async def sync(self) -> None:
        """Take what is newer in the store, and give it what it has lost."""
        mark, blobs = await self._store.read_targets(self._mark)
        if time.time() - self._synced_at > REMOVED_FOR_S and blobs is not None:
            self.entries, self._blobs = {}, {}  # removals that it missed may be forgotten by now
        self._synced_at = time.time()
        lost: dict[str, bytes | None] = {}
        if blobs is not None:
            changed = [name for name, blob in blobs.items() if self._blobs.get(name) != blob]
            for count, name in enumerate(changed, 1):
                self._take(name, blobs[name])
                if count % _AT_ONCE == 0:
                    await asyncio.sleep(0)
            self._blobs = blobs
            lost = {n: e.packed() for n, e in self.entries.items() if _is_newer(e, blobs.get(n))}
        forgotten = self._long_ended()
        rows = list((lost | dict.fromkeys(forgotten)).items())
        for first in range(0, len(rows), _AT_ONCE):
            await self._store.write_targets(dict(rows[first : first + _AT_ONCE]), new=False)
        for name in forgotten:
            del self.entries[name]
        self._mark = mark

    def _passage_of(self, entry: StoredTarget) -> Passage | None:
        """None for a target that only has other tags or another lifetime."""
        held, now = self.entries.get(entry.name), time.time()
        if not entry.address:
            return Passage(time=entry.ends_at or now, kind="target-removed", name=entry.name)
        if held and held.address and held.request().endpoint() == entry.request().endpoint():
            return None
        return Passage(time=now, kind="target-added", name=entry.name)

    def _take(self, name: str, blob: bytes) -> None:
        try:
            entry = StoredTarget.from_msgpack(blob[VERSION_DIGITS:])
            if entry.format > FORMAT or entry.name != name:
                raise InputError("a later release or another program wrote it")
            if entry.address:
                entry.request()
        except ValueError as error:
            _log.warning("skipping the stored target %r, which is left as it is: %s", name, error)
            return
        if name not in self.entries or entry.version >= self.entries[name].version:
            self.entries[name] = entry

    def _long_ended(self) -> list[str]:
        now = time.time()
        ended = sorted((e.ends_at or 0, n) for n, e in self.entries.items() if not e.is_live(now))
        surplus = len(ended) - MAX_REMOVED
        return [n for at, (end, n) in enumerate(ended) if at < surplus or now - end > REMOVED_FOR_S]


def _is_newer(entry: StoredTarget, blob: bytes | None) -> bool:
    head = (blob or b"")[:VERSION_DIGITS]
    return not head.isdigit() or int(head) < entry.version
