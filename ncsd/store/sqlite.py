"""One server's state in a SQLite file."""

import asyncio
import sqlite3
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import TypeVar

from ncsd.errors import NcsdError
from ncsd.service.state_folder import DamagedFiles, aside_name, newer_format, set_aside
from ncsd.store import base, target_copy
from ncsd.store.changes import (
    Change,
    Publication,
    Removal,
    Renewal,
    decode_change,
    encode_change,
)
from ncsd.stored.server import FORMAT, TARGETS_FILE, LandmarkPlan, Passage
from ncsd.wire.problems import Unavailable

T = TypeVar("T")

FILE_NAME = "server.sqlite"
_BATCH_ROWS = 500
_SMALLEST_PAGE_BYTES = 512
_COMPANIONS = "-wal", "-shm", "-journal"
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
_NO_ROOM = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)
_SCHEMA = f"""
    PRAGMA journal_mode = OFF;
    BEGIN;
    CREATE TABLE hosts (name TEXT PRIMARY KEY, entry BLOB NOT NULL);
    CREATE TABLE plan (id INTEGER PRIMARY KEY, entry BLOB NOT NULL);
    PRAGMA user_version = {FORMAT};
    COMMIT;
"""
# Made on first use, within format 1: a release that does not know a table leaves it alone.
_SHELF = "CREATE TABLE IF NOT EXISTS {} (name TEXT PRIMARY KEY, entry BLOB NOT NULL)"
_PASSAGES = "CREATE TABLE IF NOT EXISTS passages (id INTEGER PRIMARY KEY, entry BLOB NOT NULL)"
_EVERYTHING = "SELECT entry FROM plan UNION ALL SELECT entry FROM hosts"


class SqliteStore(base.Store):
    """When the disk is full, the server carries on from memory and the writes wait."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._path = folder / FILE_NAME
        self._thread = ThreadPoolExecutor(1)
        self._database: sqlite3.Connection | None = None
        self._flushing = asyncio.Lock()
        self._unsaved: dict[int, Passage] = {}
        self._copy_is_due = True
        self._told: int | None = None  # None until the stored passages have been read

    async def open(self, replica: base.Replica) -> None:
        try:
            self._database = await self._run(self._connect_or_renew)
        except OSError as error:
            raise NcsdError(f"cannot open {self._path}: {error.strerror}") from error
        except sqlite3.Error as error:
            if _code(error) not in _NO_ROOM:
                raise NcsdError(f"cannot open {self._path}: {error}") from error
            self._complain(error)
        else:
            await replica.merge(self._snapshot(self._database))
            await self._flush()
        self.damaged = DamagedFiles(self._path.parent)

    async def admit(self, host: Publication) -> None:
        self._queue(host)
        await super().admit(host)
        if not self.trouble:
            await self._flush()

    def write(self, change: Change) -> None:
        if not isinstance(change, Renewal):
            self._queue(change)
        super().write(change)

    def note(self, passage: Passage) -> None:
        """It goes into the next commit, as does every change that is queued."""
        self._unsaved[number := self._next_number()] = passage
        self._announce(number, passage)

    async def exchange_passages(self, told: int) -> None:
        self._last_number = max(self._last_number, told)
        self._unsaved = {number: p for number, p in self._unsaved.items() if number > told}
        if self._told is None:
            await self._read_passages()
        elif told > self._told:
            async with self._flushing:
                if await self._try(lambda database: _forget_passages(database, told), False):
                    self._told = told

    async def exchange(self, replica: base.Replica) -> None:
        if self._database is None:
            await self.open(replica)
        await self._flush()

    async def save_blobs(self, shelf: base.Shelf, rows: Mapping[str, bytes | None]) -> bool:
        rows = dict(rows)
        return not self.trouble and await self._try(lambda db: _save(db, shelf, rows, {}), False)

    async def load_blobs(self, shelf: base.Shelf, names: Sequence[str]) -> dict[str, bytes]:
        query, names = f"SELECT name, CAST(entry AS BLOB) FROM {shelf} WHERE name = ?", list(names)
        return await self._try(
            lambda db: dict(row for name in names for row in db.execute(query, (name,))), {}
        )

    async def blob_names(self, shelf: base.Shelf) -> list[str]:
        query = f"SELECT name FROM {shelf}"
        return await self._try(lambda db: [str(name) for (name,) in db.execute(query)], [])

    async def read_targets(self, mark: bytes | None) -> tuple[bytes, dict[str, bytes] | None]:
        """No other server writes them, so they are read once."""
        return b"", await self._must(_targets) if mark is None else None

    async def write_targets(
        self, rows: Mapping[str, bytes | None], passages: Sequence[Passage] = (), *, new: bool
    ) -> None:
        numbered = {self._next_number(): passage for passage in passages}
        await self._must(lambda database: _save(database, "targets", rows, numbered))
        for number, passage in numbered.items():
            self._announce(number, passage)
        self._copy_is_due = True
        await self._flush()

    async def _read_passages(self) -> None:
        if self._database is not None:
            self._told = 0
            for number, entry in await self._try(_passages, list[tuple[int, bytes]]()):
                if passage := base.decode_passage(entry):
                    self._announce(number, passage)

    async def _must(self, work: Callable[[sqlite3.Connection], T]) -> T:
        if (database := self._database) is None:
            raise Unavailable(f"targets cannot be changed for now: {self.trouble}")
        try:
            return await self._run(lambda: work(database))
        except sqlite3.Error as error:
            raise Unavailable(f"cannot keep targets in {self._path}: {error}") from error

    async def _try(self, work: Callable[[sqlite3.Connection], T], otherwise: T) -> T:
        if (database := self._database) is None:
            return otherwise
        try:
            return await self._run(lambda: work(database))
        except sqlite3.Error:
            return otherwise

    async def close(self) -> None:
        await self._flush()
        if self._database is not None:
            await self._run(self._database.close)
        self._thread.shutdown()

    async def _flush(self) -> None:
        """Hosts that wait on the lock together share one commit."""
        async with self._flushing:
            database, batch, passages = self._database, dict(self._pending), dict(self._unsaved)
            if database is None or not (batch or passages or self._copy_is_due):
                return
            try:
                if batch or passages:
                    await self._run(lambda: _commit(database, batch.values(), passages))
                self._written(batch)
                for number in passages:
                    self._unsaved.pop(number, None)
                if self._copy_is_due:
                    await self._run(lambda: self._copy_targets(database))
            except sqlite3.Error as error:
                self._complain(error)
            except OSError as error:
                copy = self._path.with_name(TARGETS_FILE)
                self._set_trouble(f"cannot write {copy} ({error.strerror}); it is tried again")
            else:
                self._set_trouble(None)

    def _copy_targets(self, database: sqlite3.Connection) -> None:
        target_copy.write(self._path.parent, _targets(database))
        self._copy_is_due = False

    async def _snapshot(self, database: sqlite3.Connection) -> AsyncIterator[Change]:
        cursor = await self._run(lambda: database.execute(_EVERYTHING))
        while rows := await self._run(lambda: cursor.fetchmany(_BATCH_ROWS)):
            for (entry,) in rows:
                if change := decode_change(entry):
                    yield change

    def _connect_or_renew(self) -> sqlite3.Connection:
        try:
            return _connect(self._path)
        except sqlite3.DatabaseError as error:
            if _code(error) not in _DAMAGE:
                raise
            set_aside(self._path, str(error), companions=_COMPANIONS)
        return _connect(self._path)

    def _complain(self, error: sqlite3.Error) -> None:
        self._set_trouble(
            f"cannot write {self._path} ({error}); answering from memory until it can"
        )

    async def _run(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, work)


def _code(error: sqlite3.Error) -> int:
    return getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF


def _connect(path: Path) -> sqlite3.Connection:
    """Others may read the file, for a backup. That takes an index file, and so room on the disk."""
    if is_new := not path.exists():
        _create(path)
    elif (size := path.stat().st_size) < _SMALLEST_PAGE_BYTES:
        # SQLite would take it for a new one, and delete its log.
        raise sqlite3.DatabaseError(f"it is cut to {size} bytes")
    try:
        return _connect_locking(path, "NORMAL", is_new=is_new)
    except sqlite3.Error as error:
        if _code(error) not in _NO_ROOM:
            raise
    return _connect_locking(path, "EXCLUSIVE", is_new=is_new)


def _create(path: Path) -> None:
    """All or nothing, so that an empty file is always a damaged one."""
    draft, log = path.with_suffix(".new"), Path(f"{path}-wal")
    if log.exists():
        set_aside(log, f"{path.name} is missing")
    for stale in draft, *(Path(f"{path}{ending}") for ending in _COMPANIONS):
        stale.unlink(missing_ok=True)
    with closing(sqlite3.connect(draft)) as database:
        database.executescript(_SCHEMA)
    draft.rename(path)


def _connect_locking(path: Path, mode: str, *, is_new: bool) -> sqlite3.Connection:
    database = sqlite3.connect(path)
    try:
        database.execute(f"PRAGMA locking_mode = {mode}")
        (found,) = database.execute("PRAGMA user_version").fetchone()
        if found > FORMAT:
            raise newer_format(path, found, FORMAT)
        if database.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
            raise sqlite3.DatabaseError("it fails SQLite's own check")
        database.execute(f"{_EVERYTHING} LIMIT 0")
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("PRAGMA synchronous = FULL")
        if found == 0:  # as in a file that is restored from a dump
            database.execute(f"PRAGMA user_version = {FORMAT}")
        if lost := target_copy.lost_from(_targets(database), path.parent):
            if not is_new:  # whatever took these may have taken more
                database.execute("VACUUM INTO ?", (aside_name(path),))
            _save(database, "targets", lost, {})
    except (sqlite3.Error, NcsdError):
        database.close()
        raise
    return database


def _commit(
    database: sqlite3.Connection, changes: Iterable[Change], passages: Mapping[int, Passage]
) -> None:
    with database:
        _add_passages(database, passages)
        for change in changes:
            match change:
                case Publication():
                    row = change.record.name, encode_change(change)
                    database.execute("REPLACE INTO hosts VALUES (?, ?)", row)
                case Removal():
                    database.execute("DELETE FROM hosts WHERE name = ?", (change.name,))
                case LandmarkPlan():
                    database.execute("REPLACE INTO plan VALUES (1, ?)", (encode_change(change),))


def _add_passages(database: sqlite3.Connection, passages: Mapping[int, Passage]) -> None:
    database.execute(_PASSAGES)
    rows = ((number, passage.to_msgpack()) for number, passage in passages.items())
    database.executemany("REPLACE INTO passages VALUES (?, ?)", rows)


def _passages(database: sqlite3.Connection) -> list[tuple[int, bytes]]:
    return database.execute("SELECT id, CAST(entry AS BLOB) FROM passages ORDER BY id").fetchall()


def _forget_passages(database: sqlite3.Connection, told: int) -> bool:
    with database:
        database.execute("DELETE FROM passages WHERE id <= ?", (told,))
    return True


def _targets(database: sqlite3.Connection) -> dict[str, bytes]:
    if not database.execute("SELECT 1 FROM sqlite_master WHERE name = 'targets'").fetchone():
        return {}
    return dict(database.execute("SELECT name, CAST(entry AS BLOB) FROM targets"))


def _save(
    database: sqlite3.Connection,
    shelf: str,
    rows: Mapping[str, bytes | None],
    passages: Mapping[int, Passage],
) -> bool:
    with database:
        database.execute(_SHELF.format(shelf))
        _add_passages(database, passages)
        for name, entry in rows.items():
            if entry is None:
                database.execute(f"DELETE FROM {shelf} WHERE name = ?", (name,))
            else:
                database.execute(f"REPLACE INTO {shelf} VALUES (?, ?)", (name, entry))
    return True
