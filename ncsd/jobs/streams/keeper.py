"""A node's streams: their limits, the thread that updates them, and keeping them saved."""

import asyncio
import functools
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from ncsd.jobs.streams.storage import StreamFiles, packed
from ncsd.solvers.grouse import Tracker
from ncsd.wire.problems import Conflict, NotFound, TooLarge, TooMany, Unavailable
from ncsd.wire.streams import Stream, StreamRequest

MAX_STREAMS = 256
MAX_BASIS_ENTRIES = 1_000_000
MAX_BASIS_ENTRIES_IN_ALL = 4_000_000  # at 16 bytes each
SAVE_EVERY_S = 2.0

T = TypeVar("T")
_log = logging.getLogger(__name__)


@dataclass
class Kept:
    name: str
    tracker: Tracker
    saved_vectors: int | None = None
    problem: str | None = None

    def summary(self) -> Stream:
        fields = ("dimension", "rank", "step", "rate", "vectors", "changes")
        figures = {field: getattr(self.tracker, field) for field in fields}
        return Stream(name=self.name, problem=self.problem, **figures)


class Keeper:
    """Every use of a tracker goes through ``work``, whose one thread also puts them in order."""

    def __init__(self, state_dir: Path | None) -> None:
        self._files = StreamFiles(state_dir) if state_dir else None
        stored = self._files.load() if self._files else ()
        self.streams = {name: Kept(name, tracker, tracker.vectors) for name, tracker in stored}
        self.unsaved = asyncio.Event()
        self._worker = ThreadPoolExecutor(1, "ncsd-streams")
        self._editing = asyncio.Lock()  # so that a save cannot bring a deleted stream back

    def find(self, name: str) -> Kept:
        if name not in self.streams:
            self._check_read(name)
            raise NotFound(f"this node has no stream {name[:64]!r}; GET /v1/streams lists them")
        return self.streams[name]

    async def work(self, task: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._worker, task)

    async def create(self, asked: StreamRequest) -> Kept:
        async with self._editing:
            self._check_read(asked.name)
            self._check_room(asked)
            options = asked.model_dump(exclude={"name"})
            kept = Kept(asked.name, await self.work(lambda: Tracker(**options)))
            await self._save(kept)
            self.streams[asked.name] = kept
            return kept

    async def delete(self, name: str) -> Kept:
        async with self._editing:
            self.find(name)
            if self._files:
                try:
                    await asyncio.to_thread(self._files.remove, name)
                except OSError as error:
                    raise Unavailable(f"cannot remove its file: {error.strerror}") from error
            return self.streams.pop(name)

    async def keep_saved(self) -> None:
        while self._files:
            await self.unsaved.wait()
            await asyncio.sleep(SAVE_EVERY_S)
            self.unsaved.clear()
            await asyncio.shield(self._save_all())  # a cancelled write would race the last one

    async def aclose(self) -> None:
        if self.streams:
            await self.work(lambda: None)  # lets the pushes that were taken on finish
        await self._save_all()
        self._worker.shutdown(wait=False, cancel_futures=True)

    def _check_read(self, name: str) -> None:
        if self._files:
            self._files.check_read(name)

    def _check_room(self, asked: StreamRequest) -> None:
        size = asked.dimension * asked.rank
        used = sum(kept.tracker.dimension * kept.tracker.rank for kept in self.streams.values())
        if asked.name in self.streams:
            raise Conflict(f"the stream {asked.name!r} exists; delete it, or choose another name")
        if size > MAX_BASIS_ENTRIES:
            raise TooLarge(f"the dimension times the rank may be at most {MAX_BASIS_ENTRIES:,}")
        if len(self.streams) >= MAX_STREAMS or used + size > MAX_BASIS_ENTRIES_IN_ALL:
            raise TooMany(
                f"a node holds {MAX_STREAMS} streams, whose dimensions times ranks add up to "
                f"{MAX_BASIS_ENTRIES_IN_ALL:,} at most; delete one"
            )

    async def _save_all(self) -> None:
        async with self._editing:
            for kept in self.streams.values():
                await self._save(kept)

    async def _save(self, kept: Kept) -> None:
        if self._files is None or kept.saved_vectors == (vectors := kept.tracker.vectors):
            return
        data = await self.work(functools.partial(packed, kept.name, kept.tracker))
        try:
            await asyncio.to_thread(self._files.save, kept.name, data)
        except OSError as error:
            if not kept.problem:
                _log.warning("cannot save the stream %r: %s", kept.name, error.strerror)
            kept.problem = f"it cannot be saved, and a restart would lose it: {error.strerror}"
            self.unsaved.set()
        else:
            kept.saved_vectors, kept.problem = vectors, None
