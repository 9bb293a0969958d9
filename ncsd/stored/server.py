"""A server's msgpack entries, which are the same in SQLite and in Redis, and its one JSON file."""

import hashlib
from collections.abc import Mapping
from typing import Literal, Self

from pydantic import Field, model_validator

from ncsd.stored.base import Contact, Count, Identity, Name, Seconds, Stored, Versioned

# Of the entries, and of the tables and keys that hold them.
FORMAT = 1
# A target's entry follows its version, in this many decimal digits, which Redis's scripts compare.
VERSION_DIGITS = 16
TARGETS_FILE = "targets.json"


class Links(Stored):
    """A host's measurements of others, a column for each figure. A null RTT is `unreachable`.

    They are only read. A server writes all rows among the pairs.
    """

    names: tuple[str, ...] = ()
    rtt_ms: tuple[float | None, ...] = ()
    low_ms: tuple[float, ...] = ()
    high_ms: tuple[float, ...] = ()
    loss: tuple[float, ...] = ()


class Record(Contact):
    """The first byte of ``position`` is the number of its own format."""

    tags: tuple[str, ...] = ()
    position: bytes | None = None
    links: Links = Field(default_factory=Links)
    landmark: bool = False
    sweeps: bool = False
    incarnation: Count = 0
    identity: Identity = 0
    doubted: bool = False
    revision: Count = 0


class Host(Stored):
    kind: Literal["host"] = "host"
    record: Record
    key_digest: bytes
    seen_at: Seconds = Field(description="Since 1970.")


class LandmarkPlan(Stored):
    """Who the landmarks are, and the latest solution for them."""

    kind: Literal["plan"] = "plan"
    members: tuple[Name, ...] = Field(default=(), max_length=32)
    epoch: Count | None = None
    solution: Count = 0
    assigned: dict[Name, bytes] = Field(default={}, max_length=32)


class Passage(Stored):
    """One host's part in an event. It is stored with its change, and kept until it is told."""

    time: Seconds
    kind: str = Field(description="Of the event.")
    name: Name
    tags: tuple[str, ...] = ()


class Event(Stored):
    time: Seconds
    kind: str
    hosts: list[str]
    host_count: Count
    message: str


class JournalEntry(Stored):
    """Its ``id`` is about its time in microseconds, and always rises."""

    format: int = FORMAT
    id: Count
    event: Event
    pairs: list[tuple[str, str]] = Field(
        default=[], description="Some that its fault lies between."
    )
    ends: Count | None = Field(default=None, description="The entry whose fault this one ends.")
    tells: int = Field(default=0, description="It tells the passages of its kind up to this one.")


class Target(Stored):
    """With no address, it is a removal."""

    format: int = FORMAT
    name: Name
    version: Count = Field(description="About its time in microseconds.")
    address: str = ""
    probe: str | None = None
    tags: tuple[str, ...] = ()
    ends_at: Seconds | None = Field(default=None, description="Since 1970. A removal has ended.")
    configured: bool = False

    def packed(self) -> bytes:
        return b"%0*d" % (VERSION_DIGITS, self.version) + self.to_msgpack()


class TargetCopy(Versioned):
    """SQLite's table of targets, a second time."""

    entries: dict[str, bytes]
    digest: str

    @model_validator(mode="after")
    def _check_digest(self) -> Self:
        if self.digest != digest_of(self.entries):
            raise ValueError("its checksum is wrong")
        return self


def digest_of(entries: Mapping[str, bytes]) -> str:
    rows = (name.encode() + entry for name, entry in sorted(entries.items()))
    return hashlib.sha256(b"".join(rows)).hexdigest()
