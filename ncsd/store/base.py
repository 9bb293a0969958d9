"""What a store holds, and what it does. The server answers from memory, never from the store."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from typing import Literal, Protocol, TypeAlias, TypeVar

from ncsd.errors import InputError
from ncsd.service.state_folder import DamagedFiles
from ncsd.store.changes import Change, Publication, Removal, slot_of
from ncsd.stored.server import LandmarkPlan, Passage

# Blobs are what the servers can write again: each host's swept pairs, and the events.
Shelf: TypeAlias = Literal["pairs", "events"]

_CHANGES_PER_TURN = 50
_T = TypeVar("_T")
_log = logging.getLogger(__name__)


async def in_turns(items: Iterable[_T]) -> AsyncIterator[_T]:
    """Lets the loop answer queries between changes, of which a merge has one for every host."""
    for count, item in enumerate(items, 1):
        yield item
        if count % _CHANGES_PER_TURN == 0:
            await asyncio.sleep(0)


def decode_passage(data: bytes) -> Passage | None:
    try:
        return Passage.from_msgpack(data)
    except InputError as error:
        _log.warning("skipping a damaged passage in the store: %s", error)
        return None


class Replica(Protocol):
    """The server's side of a store."""

    @property
    def plan(self) -> LandmarkPlan: ...

    def reflects(self, change: Change) -> bool:
        """Whether the server already holds just what this change says."""

    def apply(self, change: Change) -> None:
        """Take another server's change."""

    async def merge(self, snapshot: AsyncIterator[Change], *, forgetful: bool = True) -> None:
        """Take all that the store holds, and write back what it lacks.

        Unless the store has been ``forgetful``, a host that it lacks and that has been silent for
        a lease was removed by another server, and is dropped instead.
        """


class Store:
    """Keeps nothing; the real stores extend it. ``trouble`` says why one is not working.

    A change that has an event is stored in one step with its passage. The store numbers passages
    in rising order, and gives each to its ``listeners``, on every server and after a restart.
    """

    def __init__(self) -> None:
        self.trouble: str | None = None
        self.damaged = DamagedFiles(None)
        self.refills = 0  # goes up whenever the store may have lost what ``save_blobs`` kept
        self.listeners: list[Callable[[int, Passage], None]] = []
        self._last_number = 0
        self._pending: dict[tuple[str, str], Change] = {}

    @property
    def leading(self) -> bool:
        """Whether this is the one server that ends leases and solves the landmarks."""
        return True

    @property
    def failing(self) -> bool:
        """Whether the ``trouble`` is such that nothing can be written."""
        return bool(self.trouble)

    @property
    def unshared_s(self) -> float:
        """How long any other servers have heard nothing from this one."""
        return 0.0

    async def open(self, replica: Replica) -> None:
        """Fill the replica."""

    async def admit(self, host: Publication) -> None:
        """Keep a new host, before it is told that it is registered. May raise NameTaken."""
        self.note(host.as_joining())

    def write(self, change: Change) -> None:
        """Queue a change for the next ``exchange``."""
        if isinstance(change, Removal) and change.passage:
            self.note(change.passage)

    def note(self, passage: Passage) -> None:
        """Queue a passage that comes with no change."""
        self._announce(self._next_number(), passage)

    async def exchange_passages(self, told: int) -> None:
        """Of the passages given out so far, delete those up to ``told``. Give out new ones."""

    async def exchange(self, replica: Replica) -> None:
        """Write what is queued, and give the replica what others wrote."""

    async def save_blobs(self, shelf: Shelf, rows: Mapping[str, bytes | None]) -> bool:
        """Keep each blob under its name, or delete it for None. False if it cannot for now."""
        return True

    async def load_blobs(self, shelf: Shelf, names: Sequence[str]) -> dict[str, bytes]:
        """The blobs that it has of these names; none while the store is not working."""
        return {}

    async def blob_names(self, shelf: Shelf) -> list[str]:
        """The names that have a blob; none while the store is not working."""
        return []

    async def read_targets(self, mark: bytes | None) -> tuple[bytes, dict[str, bytes] | None]:
        """A mark of the stored targets, and all of them unless the mark is the one given.

        This and ``write_targets`` raise Unavailable while the store is not working.
        """
        return b"", None

    async def write_targets(
        self, rows: Mapping[str, bytes | None], passages: Sequence[Passage] = (), *, new: bool
    ) -> None:
        """Keep each entry, or delete it for None. Only what is ``new`` may be refused for room."""
        for passage in passages:
            self.note(passage)

    async def close(self) -> None:
        """Write what is queued, if it can be, and let go."""

    def _next_number(self) -> int:
        """About the time in microseconds, so that it also rises from one run to the next."""
        self._last_number = max(time.time_ns() // 1000, self._last_number + 1)
        return self._last_number

    def _announce(self, number: int, passage: Passage) -> None:
        self._last_number = max(self._last_number, number)
        for listener in self.listeners:
            listener(number, passage)

    def _queue(self, change: Change) -> None:
        """Only the last change to each thing is kept, which bounds the queue in an outage."""
        self._pending[slot_of(change)] = change

    def _written(self, batch: dict[tuple[str, str], Change]) -> None:
        for key, change in batch.items():
            if self._pending.get(key) is change:
                del self._pending[key]

    def _set_trouble(self, trouble: str | None) -> None:
        """Logs only when the store stops or starts working."""
        if trouble and not self.trouble:
            _log.warning("%s", trouble)
        elif self.trouble and not trouble:
            _log.info("the store works again")
        self.trouble = trouble
