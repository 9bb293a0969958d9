"""What users ask about distances and hosts, and what they get back."""

from typing import Annotated, Literal, TypeAlias, get_args

from pydantic import BeforeValidator, Field

from ncsd.limits import ModelName
from ncsd.wire.addresses import IpVersion
from ncsd.wire.base import Message, Name, Query, Seconds, Tags
from ncsd.wire.rows import reads_packed, writes_packed

MAX_NEAREST = 1000
MAX_MATRIX_HOSTS = 1000
MAX_PAGE = 1000

Source: TypeAlias = Literal["measured", "predicted", "unreachable"]
SOURCES: tuple[Source, ...] = get_args(Source)
_Predicted = Annotated[
    Literal["predicted"] | None, Field(description="The model's answer, even for a measured pair.")
]
TargetNames = Annotated[list[str], Field(description="Which of its hosts are targets.")]
_Hint = Annotated[str | None, Field(description="For people: a tag or name that looks mistyped.")]


class _FromHost(Query):
    from_: Name | None = Field(
        default=None, alias="from", description="On a node, itself by default."
    )
    model: ModelName | None = Field(
        default=None, description="By default, the daemon's own setting."
    )
    source: _Predicted = None
    max_age_s: Seconds | None = Field(
        default=None, description="Measure now, unless there is a measurement this young."
    )


class DistanceQuery(_FromHost):
    to: Name


def _as_number(value: object) -> object:
    """A query string holds text, which pydantic does not convert for a ``Literal``."""
    return int(value) if value in ("4", "6") and isinstance(value, str) else value


class NearestQuery(_FromHost):
    k: int = Field(default=5, ge=1, le=MAX_NEAREST, description="How many hosts to return at most.")
    among: tuple[str, ...] = Field(
        default=(),
        max_length=MAX_NEAREST,
        description="The candidates: repeated, or joined by commas.",
    )
    tag: Tags = Field(default=(), description="Only hosts that have every one of these tags.")
    ip_version: Annotated[IpVersion, BeforeValidator(_as_number)] | None = Field(
        default=None, description="Only hosts that have such an address, or go by a name."
    )


class Distance(Message):
    """The round-trip time from one host to another, and how far to trust it."""

    from_: str = Field(alias="from")
    to: str
    rtt_ms: float | None = Field(description="Null when the source is `unreachable`.")
    low_ms: float | None = Field(
        description="With `high_ms`: where the RTT is now, nine times in ten."
    )
    high_ms: float | None
    source: Source
    model: str | None = Field(description="The model that predicted it; else null.")
    age_s: float = Field(
        description="How long ago it was measured, or its hosts last vouched for it."
    )
    suspect: bool = Field(
        default=False, description="Other pairs' probes show a cut between these two hosts."
    )
    targets: TargetNames = Field(default=[])


class Nearest(Message):
    hosts: list[Distance] = Field(
        description="Nearest first; then suspect, then unreachable hosts."
    )
    skipped: list[str] = Field(
        default=[], description="Names in `among` that are gone, or that there is no answer for."
    )
    hint: _Hint = None
    partial: bool = Field(
        default=False, description="The node cannot reach a server, so a nearer host may exist."
    )


class MatrixRequest(Message):
    hosts: list[Name] = Field(max_length=MAX_MATRIX_HOSTS)
    model: ModelName | None = None
    source: _Predicted = None


def _pack_sources(row: list[Source]) -> bytes:
    return bytes(map(SOURCES.index, row))


def _unpack_sources(data: bytes) -> list[Source]:
    if max(data, default=0) >= len(SOURCES):
        raise ValueError("there is no such source")
    return [SOURCES[code] for code in data]


_RttRow = Annotated[list[float | None], reads_packed(), writes_packed()]
_SourceRow = Annotated[list[Source], reads_packed(_unpack_sources), writes_packed(_pack_sources)]


class Matrix(Message):
    """Every distance among some hosts, as ``[from][to]``."""

    hosts: list[str]
    rtt_ms: list[_RttRow]
    source: list[_SourceRow]
    suspect: list[list[int]] = Field(
        default=[], description="For each row, the columns that are suspect. Empty if none is."
    )
    targets: TargetNames = Field(default=[])

    def table_entries(self) -> int:
        return len(self.hosts) ** 2


class HostsQuery(Query):
    limit: int = Field(default=100, ge=1, le=MAX_PAGE)
    cursor: str | None = Field(default=None, max_length=2048, description="The last page's `next`.")
    tag: Tags = Field(default=(), description="Only hosts that have every one of these tags.")
    search: str = Field(
        default="", max_length=253, description="Only hosts with this in a name or tag."
    )


class Coordinates(Message):
    """The readable part of a position."""

    epoch: int = Field(description="Only coordinates of one epoch can be compared.")
    outgoing: list[float]
    incoming: list[float]
    point_ms: list[float]
    height_ms: float


class Host(Message):
    """A member of the fleet, or a target."""

    name: str
    address: str
    tags: list[str]
    landmark: bool
    age_s: float = Field(description="How long ago it last renewed its lease.")
    coordinates: Coordinates
    target: bool = Field(default=False, description="It runs no daemon; `age_s` is of its answer.")


class Reference(Message):
    """A host that another probes, and what the probes found."""

    name: str
    rtt_ms: float | None = Field(description="Null when the last several probes were lost.")
    loss: float = Field(description="The share of recent probes that were lost.")
    probes: int | None = Field(
        default=None, description="How many those were. Null if the loss is of no known age."
    )
    jitter_ms: float | None = Field(
        default=None, description="How far a probe is from the RTT: the median."
    )


class HostDetail(Host):
    references: list[Reference]
    position: bytes = Field(description="All that a prediction needs of this host.")


class HostPage(Message):
    hosts: list[Host] = Field(description="Positioned hosts, in order of name.")
    next: str | None = Field(description="The cursor of the next page; null on the last.")
    hint: _Hint = None
