"""State that several servers share through Redis.

Hashes hold the hosts and their keys' digests. Each write also goes on a stream, which the other
servers follow. A key with a short life names the leader. After any gap, a server merges its memory
with Redis in both directions, so a Redis that comes back empty is filled again.
"""

import asyncio
import re
import secrets
import time
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

from redis.asyncio import Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import AuthenticationError, RedisError

from ncsd.errors import InputError, NcsdError
from ncsd.server.stores import base
from ncsd.server.stores.base import Change, LandmarkPlan, Removal, Renewal, StoredHost
from ncsd.service.state_folder import newer_format
from ncsd.wire.codec import encode
from ncsd.wire.problems import NameTaken, Unavailable

_KEYS = [
    f"ncsd:{part}" for part in ("hosts", "keys", "plan", "changes", "leader", "life", "format")
]
_HOSTS, _, _PLAN, _CHANGES, _LEADER, _LIFE, _FORMAT = _KEYS
_PAIRS = "ncsd:pairs"

_TIMEOUT_S = 2.0
_LEAD_S = 5.0
_STREAM_KEPT_S = 120
_BATCH = 500
_FAILURES = (RedisError, OSError, TimeoutError)

# ARGV: this server, then kind, name, key digest and entry for each change. Gives the refusals.
_WRITE = f"""
local refused = 0
local oldest = (tonumber(redis.call('TIME')[1]) - {_STREAM_KEPT_S}) .. '000'
for at = 2, #ARGV, 4 do
  local kind, name, digest, entry = ARGV[at], ARGV[at + 1], ARGV[at + 2], ARGV[at + 3]
  local holder = redis.call('HGET', KEYS[2], name)
  local allowed = kind == 'renewal' or not holder or holder == digest
  if kind == 'plan' then allowed = redis.call('GET', KEYS[5]) == ARGV[1] end
  if allowed then
    if kind == 'host' then
      redis.call('HSET', KEYS[1], name, entry)
      redis.call('HSET', KEYS[2], name, digest)
    elseif kind == 'removal' then
      redis.call('HDEL', KEYS[1], name)
      redis.call('HDEL', KEYS[2], name)
    elseif kind == 'plan' then
      redis.call('SET', KEYS[3], entry)
    end
    redis.call('XADD', KEYS[4], 'MINID', '~', oldest, '*', ARGV[1], entry)
  else
    refused = refused + 1
  end
end
return refused
"""
# ARGV: this server, and how long it may lead (0 gives the lead up). Gives the life and the leader.
_LEAD = """
local leader = redis.call('GET', KEYS[5]) or ARGV[1]
if leader == ARGV[1] then
  if ARGV[2] == '0' then redis.call('DEL', KEYS[5])
  else redis.call('SET', KEYS[5], leader, 'PX', ARGV[2]) end
end
return {redis.call('GET', KEYS[6]) or '', leader}
"""


class RedisStore(base.Store):
    """While Redis is down, servers answer from memory, end no lease and admit no new host."""

    def __init__(self, url: str) -> None:
        super().__init__()
        self._shown = re.sub(r"//.*@", "//", url).partition("?")[0]
        try:
            self._redis: Any = Redis.from_url(
                url,
                protocol=2,
                socket_timeout=_TIMEOUT_S,
                socket_connect_timeout=_TIMEOUT_S,
                retry=Retry(NoBackoff(), 1),
            )
        except ValueError as error:
            raise InputError(f"--store {self._shown}: {error}") from None
        self._write = self._redis.register_script(_WRITE)
        self._lead = self._redis.register_script(_LEAD)
        self._me = secrets.token_hex(8).encode()
        self._admissions = asyncio.Semaphore(16)
        self._life: bytes | None = None  # changes when Redis loses its data
        self._cursor = b"0"
        self._read_at = self._lead_until = 0.0

    @property
    def leading(self) -> bool:
        return time.monotonic() < self._lead_until

    async def open(self, replica: base.Replica) -> None:
        try:
            await self._merge(replica)
        except AuthenticationError as error:
            raise NcsdError(f"Redis at {self._shown} refuses the password in --store") from error
        except _FAILURES as error:
            self._lose(error)

    async def admit(self, host: StoredHost) -> None:
        try:
            async with self._admissions:
                refused = 0 if self.trouble else await self._send([host])
        except _FAILURES as error:
            self._lose(error)
        if self.trouble:
            raise Unavailable(f"no new host can join for now: {self.trouble}")
        if refused:
            raise NameTaken(f"another host has just registered as {host.record.name!r}")
        self._pending.pop(("host", host.record.name), None)

    def write(self, change: Change) -> None:
        self._queue(change)

    async def exchange(self, replica: base.Replica) -> None:
        try:
            asked_at = time.monotonic()
            life, leader = await self._lead(_KEYS, [self._me, int(_LEAD_S * 1000)])
            if life != self._life or asked_at - self._read_at > _STREAM_KEPT_S / 2:
                await self._merge(replica)
            await self._follow(replica)
            # A second short of what Redis grants, so that two servers never lead at once.
            self._lead_until = asked_at + _LEAD_S - 1 if leader == self._me else 0.0
            await self._flush()
            self._note(None)
        except _FAILURES as error:
            self._lose(error)

    async def save_pairs(self, rows: Mapping[str, bytes | None]) -> bool:
        if self.trouble:
            return False
        try:
            for name, entry in list(rows.items()):
                if entry is None:
                    await self._redis.hdel(_PAIRS, name)
                else:
                    await self._redis.hset(_PAIRS, name, entry)
        except _FAILURES:
            return False
        return True

    async def load_pairs(self, names: Sequence[str]) -> dict[str, bytes]:
        with suppress(*_FAILURES):
            if names and not self.trouble:
                found = zip(names, await self._redis.hmget(_PAIRS, names), strict=True)
                return {name: entry for name, entry in found if entry is not None}
        return {}

    async def pair_names(self) -> list[str]:
        with suppress(*_FAILURES):
            if not self.trouble:
                return [name.decode(errors="replace") for name in await self._redis.hkeys(_PAIRS)]
        return []

    async def close(self) -> None:
        with suppress(*_FAILURES):
            if not self.trouble:
                await self._flush()
                await self._lead(_KEYS, [self._me, 0])
        await self._redis.aclose()

    async def _merge(self, replica: base.Replica) -> None:
        await self._redis.set(_FORMAT, base.FORMAT, nx=True)
        found = await self._redis.get(_FORMAT) or b""
        if not found.isdigit():
            raise NcsdError(f"Redis at {self._shown} has a key {_FORMAT} that ncsd did not write")
        if int(found) > base.FORMAT:
            raise newer_format(f"the fleet in Redis at {self._shown}", int(found), base.FORMAT)
        await self._redis.set(_LIFE, secrets.token_hex(8), nx=True)
        life = await self._redis.get(_LIFE)
        newest = await self._redis.xrevrange(_CHANGES, count=1)
        self._cursor, self._read_at = newest[0][0] if newest else b"0", time.monotonic()
        await replica.merge(self._snapshot())
        self._life = life
        self.refills += 1

    async def _snapshot(self) -> AsyncIterator[Change]:
        if (entry := await self._redis.get(_PLAN)) and (change := base.decode_change(entry)):
            yield change
        async for _, entry in self._redis.hscan_iter(_HOSTS, count=_BATCH):
            if change := base.decode_change(entry):
                yield change

    async def _follow(self, replica: base.Replica) -> None:
        while True:
            entries = await self._redis.xrange(_CHANGES, b"(" + self._cursor, count=_BATCH)
            for entry_id, fields in entries:
                self._cursor = entry_id
                for server, entry in fields.items():
                    if server != self._me and (change := base.decode_change(entry)):
                        replica.apply(change)
            if len(entries) < _BATCH:
                self._read_at = time.monotonic()
                return

    async def _flush(self) -> None:
        for _ in range(0, len(self._pending), _BATCH):
            batch = dict(islice(self._pending.items(), _BATCH))
            if await self._send(batch.values()):
                self._life = None  # memory and Redis disagree, so merge again
            self._written(batch)

    async def _send(self, changes: Iterable[Change]) -> int:
        arguments: list[str | bytes] = [self._me]
        for change in changes:
            arguments += change.kind, *_name_and_digest(change), encode(change)
        return int(await self._write(_KEYS, arguments))

    def _lose(self, error: Exception) -> None:
        self._life, self._lead_until = None, 0.0
        reason = str(error).rstrip(".") or "timed out"
        self._note(f"cannot use Redis at {self._shown} ({reason}); answering from memory")


def _name_and_digest(change: Change) -> tuple[str, bytes]:
    match change:
        case StoredHost():
            return change.record.name, change.key_digest
        case Removal():
            return change.name, change.key_digest
        case Renewal() | LandmarkPlan():
            return "", b""
