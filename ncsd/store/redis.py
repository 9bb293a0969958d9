"""State that several servers share through Redis.

A server's memory is the stream of changes applied in order, with its own unsent changes on top.
After any gap, it merges its memory with Redis in both directions, so a Redis that has lost data
is filled again.
"""

import asyncio
import math
import secrets
import time
from collections import deque
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any

from ncsd.errors import NcsdError
from ncsd.service.state_folder import newer_format
from ncsd.store import base, redis_targets
from ncsd.store import redis_scripts as scripts
from ncsd.store.changes import (
    Change,
    Publication,
    Removal,
    Renewal,
    decode_change,
    encode_change,
    slot_of,
)
from ncsd.store.redis_link import RedisFailure, RedisLink, WrongPassword
from ncsd.store.redis_stream import ChangeStream
from ncsd.store.redis_url import read_redis_url
from ncsd.stored.server import FORMAT, LandmarkPlan, Passage
from ncsd.wire.problems import NameTaken, Unavailable

_LEAD_S = 5.0
_CLOSING_S = 3.0
_BATCH = 500
_BATCH_BYTES = 1 << 20
_BLOBS_AT_ONCE = 10
# So many losses of data in so short a time are no restart.
_LOSSES, _LOSSES_WITHIN_S = 3, 60.0
# A passage's number is its entry's milliseconds, and so many bits of its place among those.
_PLACE_BITS = 20
_NOTHING = encode_change(Removal(name="-", key_digest=b""))


class RedisStore(base.Store):
    """While Redis is down, servers answer from memory, end no lease and admit no new host."""

    def __init__(self, url: str, tls_ca: Path | None = None) -> None:
        super().__init__()
        parsed = read_redis_url(url, tls_ca)
        self._where = f"Redis at {parsed.shown}"
        self._link = RedisLink(parsed)
        self._me = secrets.token_hex(8).encode()
        self._stream = ChangeStream(self._link, self._me)
        self._unsent: list[Passage] = []
        self._admissions = asyncio.Semaphore(16)
        self._life = self._pairs_life = b""  # each changes when Redis loses that data
        self._merged_with: object = None  # the primary's address; None asks for a merge
        self._losses: deque[float] = deque([-math.inf] * _LOSSES, _LOSSES)
        self._lacks_hosts = False  # for want of room
        self._plan_refused = False  # because another server leads
        self._shared_at, self._lead_until = -math.inf, 0.0

    @property
    def leading(self) -> bool:
        return time.monotonic() < self._lead_until

    @property
    def failing(self) -> bool:
        return self._shared_at == -math.inf

    @property
    def unshared_s(self) -> float:
        return time.monotonic() - self._shared_at

    async def open(self, replica: base.Replica) -> None:
        try:
            await self._exchange(replica)
        except WrongPassword as error:
            raise NcsdError(f"{self._where} refuses the password in --store: {error}") from None
        except RedisFailure as error:
            self._lose(error)

    async def admit(self, host: Publication) -> None:
        # The name's last holder may have left only just now.
        before = self._pending.get(slot := slot_of(host))
        changes: list[Change] = [before, host] if isinstance(before, Removal) else [host]
        verdict = None
        try:
            async with self._admissions:
                if not self.failing:
                    *_, verdict = await self._send(
                        ((c, encode_change(c)) for c in changes), joining=True
                    )
        except RedisFailure as error:
            self._lose(error)
        if verdict == scripts.REFUSED:
            raise NameTaken(f"another host has just registered as {host.record.name!r}")
        if verdict != scripts.ACCEPTED:
            why = self._no_room if verdict == scripts.NO_ROOM else self.trouble
            raise Unavailable(f"no new host can join for now: {why}")
        self._pending.pop(slot, None)

    def write(self, change: Change) -> None:
        self._queue(change)

    def note(self, passage: Passage) -> None:
        self._unsent.append(passage)

    async def exchange_passages(self, told: int) -> None:
        if self.failing:
            return
        with suppress(RedisFailure):
            sent = [passage.to_msgpack() for passage in self._unsent]
            oldest = _entry_id(min(told, self._last_number) + 1)
            await self._run(scripts.TEND_PASSAGES, oldest, *sent)
            del self._unsent[: len(sent)]
            while entries := await self._link.call(
                "XRANGE", scripts.PASSAGES, _entry_id(self._last_number + 1), "+", "COUNT", _BATCH
            ):
                async for entry_id, fields in base.in_turns(entries):
                    self._last_number = _number(entry_id)
                    if passage := base.decode_passage(fields.get(b"", b"")):
                        self._announce(self._last_number, passage)

    async def exchange(self, replica: base.Replica) -> None:
        try:
            await self._exchange(replica)
        except RedisFailure as error:
            self._lose(error)

    async def save_blobs(self, shelf: base.Shelf, rows: Mapping[str, bytes | None]) -> bool:
        kept = [(name, blob) for name, blob in rows.items() if blob is not None]
        gone = [name for name, blob in rows.items() if blob is None]
        with suppress(RedisFailure):
            if gone and not self.failing:
                await self._link.call("HDEL", scripts.SHELVES[shelf], *gone)
            for at in range(0, len(kept), _BLOBS_AT_ONCE):
                some = [part for row in kept[at : at + _BLOBS_AT_ONCE] for part in row]
                if self.failing or not await self._run(scripts.SAVE_BLOBS, shelf, *some):
                    return False
            return not self.failing
        return False

    async def load_blobs(self, shelf: base.Shelf, names: Sequence[str]) -> dict[str, bytes]:
        found: dict[str, bytes] = {}
        with suppress(RedisFailure):
            for at in range(0, 0 if self.failing else len(names), _BLOBS_AT_ONCE):
                some = names[at : at + _BLOBS_AT_ONCE]
                read = await self._link.call("HMGET", scripts.SHELVES[shelf], *some)
                blobs = zip(some, read, strict=True)
                found |= {name: blob for name, blob in blobs if blob is not None}
            return found
        return {}

    async def blob_names(self, shelf: base.Shelf) -> list[str]:
        with suppress(RedisFailure):
            if not self.failing:
                names = await self._link.call("HKEYS", scripts.SHELVES[shelf])
                return [name.decode(errors="replace") for name in names if name]
        return []

    async def read_targets(self, mark: bytes | None) -> tuple[bytes, dict[str, bytes] | None]:
        with self._for_targets():
            return await redis_targets.read(self._link, mark)

    async def write_targets(
        self, rows: Mapping[str, bytes | None], passages: Sequence[Passage] = (), *, new: bool
    ) -> None:
        with self._for_targets():
            await redis_targets.write(self._link, rows, passages, new=new)

    @contextmanager
    def _for_targets(self) -> Iterator[None]:
        if self.failing:
            raise Unavailable(f"targets cannot be changed for now: {self.trouble}")
        try:
            yield
        except RedisFailure as error:
            raise Unavailable(f"cannot keep targets in {self._where}: {error}") from error

    async def close(self) -> None:
        with suppress(RedisFailure, TimeoutError):
            async with asyncio.timeout(_CLOSING_S):
                if not self.failing:
                    await self._flush()
                    await self._run(scripts.RESIGN, self._me)
        await self._link.close()

    @property
    def _no_room(self) -> str:
        return f"{self._where} is full, so it takes no new host; raise its maxmemory"

    async def _exchange(self, replica: base.Replica) -> None:
        asked_at = time.monotonic()
        life, pairs_life, leads, has_plan, full = await self._tend()
        if pairs_life != self._pairs_life:
            self._pairs_life, self.refills = pairs_life, self.refills + 1
        moved = self._merged_with != self._link.address
        if moved or life != self._life or self._stream.broken or (self._lacks_hosts and not full):
            await self._merge(replica, life)
        await self._follow(replica)
        # A second short of what Redis grants, so that two servers never lead at once.
        self._lead_until = asked_at + _LEAD_S - 1 if leads else 0.0
        if leads and not has_plan and replica.plan.members:
            self._queue(replica.plan)
        elif self._plan_refused and (plan := await self._stored_plan()) and self._overrules(plan):
            replica.apply(plan)
        self._plan_refused = False
        await self._flush()
        self._shared_at = time.monotonic()
        if self._shared_at - self._losses[0] < _LOSSES_WITHIN_S:
            self._set_trouble(
                f"{self._where} keeps losing the fleet's keys; "
                "give it more memory, and the maxmemory-policy noeviction"
            )
        else:
            self._set_trouble(self._no_room if full else None)

    async def _tend(self) -> list[Any]:
        mark, lead_ms = secrets.token_hex(8), int(_LEAD_S * 1000)
        found, *state = await self._run(
            scripts.TEND, self._me, lead_ms, mark, self._stream.read_by_all, _NOTHING
        )
        if not found.isdigit():
            raise NcsdError(f"{self._where} has a key {scripts.FORMAT_KEY} that ncsd did not write")
        if not state:
            raise newer_format(f"the fleet in {self._where}", int(found), FORMAT)
        return list(state)

    async def _merge(self, replica: base.Replica, life: bytes) -> None:
        self._merged_with, self._lacks_hosts = self._link.address, False
        await self._stream.rejoin()
        await replica.merge(self._snapshot(replica), forgetful=life != self._life)
        if self._life and life != self._life:
            self._losses.append(time.monotonic())
        self._life, self.refills = life, self.refills + 1

    async def _snapshot(self, replica: base.Replica) -> AsyncIterator[Change]:
        """Keeps up with the stream meanwhile, which a Redis short of memory trims in seconds."""
        await self._follow(replica)
        if plan := await self._stored_plan():
            yield plan
        cursor = None
        while cursor != 0:
            await self._follow(replica)
            cursor, page = await self._link.call(
                "HSCAN", scripts.HOSTS, cursor or 0, "COUNT", _BATCH
            )
            async for change in base.in_turns(map(decode_change, page.values())):
                if change and self._overrules(change):
                    yield change

    async def _stored_plan(self) -> Change | None:
        entry = await self._link.call("GET", scripts.PLAN)
        return decode_change(entry) if entry else None

    async def _follow(self, replica: base.Replica) -> None:
        async for change, ours in self._stream.read():
            if ours:
                if isinstance(change, Removal) and self._pending.get(slot_of(change)) == change:
                    del self._pending[slot_of(change)]  # only its reply was lost
                if slot_of(change) not in self._pending and not replica.reflects(change):
                    replica.apply(change)
            elif self._overrules(change):
                replica.apply(change)

    def _overrules(self, theirs: Change) -> bool:
        """Whether a change in Redis stands. If so, our unsent one to the same thing is dropped."""
        if isinstance(theirs, Renewal):
            return True
        ours = self._pending.get(slot := slot_of(theirs))
        if isinstance(ours, Publication | Removal) and not isinstance(theirs, LandmarkPlan):
            if ours.key_digest != theirs.key_digest:
                if isinstance(theirs, Removal):
                    return False
            elif _rank(ours) > _rank(theirs):
                return False
        self._pending.pop(slot, None)
        return True

    async def _flush(self) -> None:
        left = len(self._pending)
        while left > 0 and self._pending:
            batch, size = [], 0
            for change in islice(self._pending.values(), min(left, _BATCH)):
                batch.append((change, entry := encode_change(change)))
                if (size := size + len(entry)) > _BATCH_BYTES:
                    break
            verdicts = await self._send(batch)
            self._written({slot_of(change): change for change, _ in batch})
            left -= len(batch)
            self._lacks_hosts |= scripts.NO_ROOM in verdicts
            for (change, _), verdict in zip(batch, verdicts, strict=True):
                if verdict == scripts.REFUSED and isinstance(change, LandmarkPlan):
                    self._plan_refused = True
                elif verdict == scripts.REFUSED:
                    self._merged_with = None

    async def _send(
        self, batch: Iterable[tuple[Change, bytes]], *, joining: bool = False
    ) -> list[int]:
        arguments: list[str | bytes] = [self._me]
        for change, entry in batch:
            digest = change.key_digest if isinstance(change, Publication | Removal) else b""
            passage = change.passage if isinstance(change, Removal) else None
            if joining and isinstance(change, Publication):
                passage = change.as_joining()
            noted = passage.to_msgpack() if passage else b""
            arguments += change.kind, slot_of(change)[1], digest, entry, noted
        last, verdicts = await self._run(scripts.WRITE, *arguments)
        self._stream.expect(last)
        return list(verdicts)

    async def _run(self, script: str, *arguments: str | bytes | int) -> Any:
        return await self._link.call("EVAL", script, len(scripts.KEYS), *scripts.KEYS, *arguments)

    def _lose(self, error: RedisFailure) -> None:
        if not self.failing:
            self.trouble = None  # so that this is logged, even after a lesser trouble
        self._merged_with, self._shared_at, self._lead_until = None, -math.inf, 0.0
        self._set_trouble(f"cannot use {self._where} ({error}); answering from memory")


def _number(entry_id: bytes) -> int:
    milliseconds, place = map(int, entry_id.split(b"-"))
    return (milliseconds << _PLACE_BITS) + place


def _entry_id(number: int) -> str:
    return "{}-{}".format(*divmod(number, 1 << _PLACE_BITS))


def _rank(change: Publication | Removal) -> tuple[float, bool]:
    """Orders one host's changes by its own revisions, so that servers' clocks do not matter."""
    if isinstance(change, Publication):
        return change.record.revision, False
    return math.inf if change.revision is None else change.revision, True
