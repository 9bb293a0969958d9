"""Keeping the table's rows in the store.

They are written some seconds behind, since the hosts have them all and send what a server lacks.
"""

import asyncio
import logging
import math
import time
from itertools import islice

import numpy as np

from ncsd.limits import MAX_DRIFT
from ncsd.mesh.table import STEADY, Columns, code_of
from ncsd.server.registry import Registry
from ncsd.service.records import Record
from ncsd.store.base import Store
from ncsd.stored.pairs import ROW, Blob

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
        if not self._unloaded:
            self._take_links()

    async def run(self) -> None:
        await self.load()
        memory = self._memory
        memory.unsaved.update(
            dict.fromkeys(set(await self._store.blob_names("pairs")) - memory.reporters.keys())
        )
        while True:
            await asyncio.sleep(_ROUND_S)
            if self._refills != self._store.refills:
                self._refills = self._store.refills
                memory.unsaved.update(dict.fromkeys(memory.reporters))
            self._take_links()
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
        """Rows that are not all here must not replace another server's that are."""
        record = self._registry.directory.records.get(name)
        reporter = self._memory.reporters.get(name)
        return not (record and reporter) or reporter.claimed is None or self._memory.agrees(record)

    def _packed(self, name: str) -> bytes | None:
        table, record = self._memory.table, self._registry.directory.records.get(name)
        if record is None or not len((held := table.columns(record.identity)).to):
            return None
        rows = np.empty(len(held.to), ROW)
        rows["identity"], rows["code"], rows["seconds"] = held.to, held.code, held.at + table.wall_s
        return Blob(record.identity, self._memory.drift(record), rows).to_bytes()

    async def _load(self, names: list[str]) -> None:
        for name, data in (await self._store.load_blobs("pairs", names)).items():
            record, blob = self._registry.directory.records.get(name), Blob.read(data)
            if blob is None:
                _log.warning(
                    "skipping the stored pairs of %r, which its node will send again", name
                )
            elif record and record.identity == blob.identity and not self._memory.agrees(record):
                self._unpack(record, blob)
                await asyncio.sleep(0)
        await asyncio.sleep(0)

    def _unpack(self, record: Record, blob: Blob) -> None:
        memory, reporter = self._memory, self._memory.reporters[record.name]
        if reporter.claimed is None and reporter.drift < blob.drift <= MAX_DRIFT:
            reporter.drift = blob.drift
        at = np.minimum(blob.rows["seconds"] - memory.table.wall_s, memory.clock())
        rows = Columns(blob.rows["identity"], blob.rows["code"] % (2 * STEADY), at)
        if rows.checksum() != reporter.claimed:
            rows = rows.merged(memory.table.columns(record.identity))
        memory.replace(record, rows)

    def _take_links(self) -> None:
        """The RTTs in stored records become rows, unless their hosts have reported since."""
        memory, records = self._memory, self._registry.directory.records
        while self._registry.stored_links:
            name, links = self._registry.stored_links.popitem()
            if name not in memory.reporters or memory.reporters[name].claimed is not None:
                continue
            record = records[name]
            for other, rtt_ms in links.items():
                if other in records:
                    code = code_of(rtt_ms or math.inf) + STEADY
                    memory.table.put(
                        record.identity, records[other].identity, code, record.confirmed_at
                    )
            memory.unsaved[name] = None
