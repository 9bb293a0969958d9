"""The changes that a server gives its store, and the one place where they become bytes.

A host and the plan are kept, so they are written as ``ncsd.stored`` has them. A renewal and a
removal only pass from one running server to the others.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal, TypeAlias

import msgpack
from pydantic import Field, RootModel

from ncsd.errors import InputError
from ncsd.stored import server as stored
from ncsd.stored.base import explained
from ncsd.stored.server import LandmarkPlan, Passage
from ncsd.wire.base import Count, Message, Name, Seconds
from ncsd.wire.codec import encode
from ncsd.wire.fleet import HostRecord, Report

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Publication:
    """A host's record, and when it was last seen, in seconds since 1970.

    ``links`` are the RTTs that a stored record has in it, which become rows of the table.
    """

    kind: ClassVar[str] = "host"
    record: HostRecord
    key_digest: bytes
    seen_at: float
    links: Mapping[str, float | None] | None = None

    def as_joining(self) -> Passage:
        name, tags = self.record.name, self.record.tags
        return Passage(time=self.seen_at, kind="host-joined", name=name, tags=tags)


class Renewal(Message):
    kind: Literal["renewal"] = "renewal"
    name: Name
    report: Report
    late_s: Seconds = Field(default=0, description="How long the report was on its way.")


class Removal(Message):
    kind: Literal["removal"] = "removal"
    name: Name
    key_digest: bytes
    revision: Count | None = Field(default=None, description="Of the record that is removed.")
    passage: Passage | None = None


Change: TypeAlias = Publication | Renewal | Removal | LandmarkPlan
_Entry = RootModel[
    Annotated[stored.Host | Renewal | Removal | LandmarkPlan, Field(discriminator="kind")]
]


def encode_change(change: Change) -> bytes:
    match change:
        case Publication(record, key_digest, seen_at):
            host = stored.Host(record=_to_stored(record), key_digest=key_digest, seen_at=seen_at)
            return host.to_msgpack()
        case LandmarkPlan():
            return change.to_msgpack()
        case _:
            return encode(change)


def decode_change(data: bytes) -> Change | None:
    """None, with a warning, for a damaged entry: its host will register again."""
    try:
        with explained():
            entry = _Entry.model_validate(msgpack.unpackb(data)).root
            if isinstance(entry, stored.Host):
                links = dict(zip(entry.record.links.names, entry.record.links.rtt_ms, strict=True))
                return Publication(
                    _from_stored(entry.record), entry.key_digest, entry.seen_at, links
                )
            return entry
    except InputError as error:
        _log.warning("skipping a damaged entry in the store: %s", error)
        return None


def slot_of(change: Change) -> tuple[str, str]:
    """The kind and name of the thing that is changed."""
    match change:
        case Publication():
            return "host", change.record.name
        case Removal():
            return "host", change.name
        case Renewal():
            return "renewal", change.name
        case LandmarkPlan():
            return "plan", ""


def _to_stored(record: HostRecord) -> stored.Record:
    return stored.Record(
        name=record.name,
        address=record.address,
        other_address=record.other_address,
        tls=record.tls,
        tags=record.tags,
        position=record.position,
        landmark=record.landmark,
        sweeps=record.sweeps,
        incarnation=record.incarnation,
        identity=record.identity,
        doubted=record.doubted,
        revision=record.revision,
    )


def _from_stored(record: stored.Record) -> HostRecord:
    return HostRecord(
        name=record.name,
        address=record.address,
        other_address=record.other_address,
        tls=record.tls,
        tags=record.tags,
        position=record.position,
        landmark=record.landmark,
        sweeps=record.sweeps,
        incarnation=record.incarnation,
        identity=record.identity,
        doubted=record.doubted,
        revision=record.revision,
    )
