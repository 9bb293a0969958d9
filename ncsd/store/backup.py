"""Copying a server's SQLite file, as it is at one moment."""

import os
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from ncsd.errors import InputError, NcsdError
from ncsd.store.sqlite import FILE_NAME


def back_up(folder: Path, out: Path) -> int:
    """Replace ``out`` with a whole copy that only its owner can read. Gives the count of hosts."""
    source, target = (folder / FILE_NAME).resolve(), out.resolve()
    if not source.is_file():
        raise InputError(
            f"{folder} has no {FILE_NAME}; give the server's --state-dir. "
            "A server with --store keeps its state in Redis"
        )
    if target == source:
        raise InputError(f"{out} is the state itself; choose another --out")
    try:
        with (
            tempfile.TemporaryDirectory(dir=target.parent, prefix=".ncsd-") as scratch,
            closing(sqlite3.connect(f"{source.as_uri()}?mode=ro", uri=True)) as database,
        ):
            (draft := Path(scratch, FILE_NAME)).touch(0o600)
            database.execute("VACUUM INTO ?", (str(draft),))
            with closing(sqlite3.connect(draft)) as copy:
                (hosts,) = copy.execute("SELECT count(*) FROM hosts").fetchone()
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            draft.replace(target)
    except sqlite3.Error as error:
        locked = "locked" in str(error)
        hint = "; its server is an older ncsd or started on a full disk, so restart it" * locked
        raise NcsdError(f"cannot copy {source} to {out}: {error}{hint}") from error
    return int(hosts)
