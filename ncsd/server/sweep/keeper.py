"""Keeping the sweep's results in the store.

They are written some seconds behind, since the hosts have them all and send what a server lacks.
"""

import asyncio
import logging
import math
import time
from itertools import islice

import numpy as np

from ncsd.limits import MAX_DRIFT
from ncsd.positioning.host import results
from ncsd.server.registry import Registry
from ncsd.server.stores.base import Store
from ncsd.stored.pairs import FORMAT, HEAD, PAIR, is_readable

_ROUND_S = 2.0
_BYTES_A_ROUND = 4 << 20
_ROWS_AT_ONCE = 32
_ROWS_MENDED = 512

_log = logging.getLogger(__name__)


class PairKeeper:
    def __init__(self, registry: Registry, store: Store) -> None:
        self._registry, self._memory, self._store = registry, registry.memory, store
        self._unloaded = list(registry.members)
        self._refills = store.refills

    async def load(self, within_s: float = math.inf) -> None:
        """Read the rows of the hosts that the server started with."""
        deadline = time.monotonic() + within_s
        while self._unloaded and time.monotonic() < deadline:
            await self._load([self._unloaded.pop() for _ in self._unloaded[:_ROWS_AT_ONCE]])

    async def run(self) -> None:
        await self.load()
        memory = self._memory
        memory.unsaved.update(
            dict.fromkeys(set(await self._store.blob_names("pairs")) - memory.rows.keys())
        )
        while True:
            await asyncio.sleep(_ROUND_S)
            if self._refills != self._store.refills:
                self._refills = self._store.refills
                memory.unsaved.update(dict.fromkeys(memory.rows))
            await self.save(_BYTES_A_ROUND)
            # A server that a host does not talk to may have missed some of its news.
            names = list(islice(memory.lacking, _ROWS_MENDED))
            memory.lacking.difference_update(names)
            for first in range(0, len(names), _ROWS_AT_ONCE):
                await self._load(names[first : first + _ROWS_AT_ONCE])

    async def save(self, most_bytes: float = math.inf) -> None:
        unsaved = self._memory.unsaved
        while unsaved and most_bytes > 0:
            names = [
                unsaved.popitem(last=False)[0] for _ in range(min(len(unsaved), _ROWS_AT_ONCE))
            ]
            rows = {name: self._packed(name) for name in names if self._is_whole(name)}
            saved = False
            try:
                saved = await self._store.save_blobs("pairs", rows)
            finally:
                unsaved.update(dict.fromkeys(() if saved else names))
            if not saved:
                return
            most_bytes -= sum(len(data or b"") for data in rows.values())

    def _is_whole(self, name: str) -> bool:
        """A row that lacks results must not replace another server's that has them."""
        if (row := self._memory.rows.get(name)) is None:
            return True
        return row.claimed in (row.checksum, None)

    def _packed(self, name: str) -> bytes | None:
        if not (row := self._memory.rows.get(name)):
            return None
        identity = self._registry.directory.records[name].identity
        confirmed_at = max(row.confirmed_at + self._memory.wall_s, 0)
        return HEAD.pack(FORMAT, identity, confirmed_at, row.drift) + row.results().tobytes()

    async def _load(self, names: list[str]) -> None:
        for name, data in (await self._store.load_blobs("pairs", names)).items():
            if not is_readable(data):
                _log.warning(
                    "skipping the stored pairs of %r, which its node will send again", name
                )
            else:
                self._unpack(name, data)
                await asyncio.sleep(0)
        await asyncio.sleep(0)

    def _unpack(self, name: str, data: bytes) -> None:
        memory, record = self._memory, self._registry.directory.records.get(name)
        _, identity, confirmed_at, drift = HEAD.unpack_from(data)
        if record is None or record.identity != identity:
            return
        row, stored = memory.row_of(name), np.frombuffer(data, PAIR, offset=HEAD.size)
        if row.claimed is None and 0 <= drift <= MAX_DRIFT and confirmed_at >= 0:
            row.drift, row.confirmed_at = drift, min(confirmed_at - memory.wall_s, memory.clock())
        if row.claimed == row.checksum:
            return
        if results.checksum_of(stored["identity"], stored["code"]) != row.claimed:
            stored = np.concatenate([stored, row.results()])
            stored = stored[stored["seconds"].argsort(kind="stable")]
        memory.take(record, stored, whole=True)
