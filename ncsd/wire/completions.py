"""The messages of ``/v1/completions``, and what crosses an edge between two nodes."""

from typing import Annotated, Literal, TypeAlias

from pydantic import Field, Tag

from ncsd.wire.base import Count, Message, Name, Query
from ncsd.wire.rows import reads_packed, writes_packed
from ncsd.wire.streams import Entry

MAX_HOSTS = 1000
MAX_EDGES = 32_000
MAX_ROWS = 50_000
MAX_RANK = 64
MAX_ENTRIES = 500_000  # of one node's columns, counting the missing ones
MAX_REQUEST_BYTES = 16 << 20
MAX_WAIT_S = 60.0

State: TypeAlias = Literal["joining", "running", "done", "failed", "cancelled"]
_Hosts = Annotated[tuple[Name, ...], Field(min_length=1, max_length=MAX_HOSTS, fail_fast=True)]
_Column = Annotated[
    list[Entry],
    Field(min_length=1, max_length=MAX_ROWS, fail_fast=True),
    reads_packed(),
    writes_packed(),
]
_Columns = Annotated[
    list[_Column], Field(min_length=1, max_length=MAX_ENTRIES, fail_fast=True), Tag("list")
]
_Rank = Annotated[int, Field(ge=1, le=MAX_RANK)]


class CompletionOptions(Query):
    """Every node of a job needs the same `max_iterations`, `seed` and `patience_s`."""

    method: Literal["sor", "gs"] = "sor"
    shrinkage: float = Field(default=1.0, ge=0, le=100)
    tolerance: float = Field(default=1e-12, ge=0, lt=1)
    max_iterations: int = Field(default=5000, ge=1, le=1_000_000)
    seed: Count = 0
    join_timeout_s: float = Field(
        default=60.0, ge=0.1, le=3600, description="How long to wait for a neighbour to start."
    )
    patience_s: float = Field(
        default=10.0, ge=0.2, le=600, description="How long a neighbour may then be silent."
    )
    timeout_s: float = Field(
        default=3600.0, ge=0.1, le=86400, description="When the whole job gives up."
    )


class CompletionRequest(CompletionOptions):
    """One node's part in a job. Each of the `hosts` gets its own, under the same `name`."""

    name: Name
    hosts: _Hosts = Field(description="All that take part, this node among them.")
    edges: tuple[tuple[Name, Name], ...] | None = Field(
        default=None,
        max_length=MAX_EDGES,
        description="Who talks to whom. The default is a ring with chords.",
    )
    rank: _Rank
    columns: _Columns | Literal["rtt"] = Field(
        union_mode="left_to_right",
        description="This node's columns, null where missing; or its RTTs to the `hosts`.",
    )


class FleetCompletionRequest(CompletionOptions):
    """A job on the RTTs that the hosts have measured."""

    hosts: _Hosts | None = Field(
        default=None, description="The default is all that are positioned."
    )
    rank: _Rank | None = Field(default=None, description="The default is 4, or less for few hosts.")


class CompletionJob(Message):
    """How one node's part in a job stands."""

    name: str
    state: State
    reason: str | None = Field(description="Why it failed.")
    rows: int
    columns: int
    rank: int
    iterations: int
    residual: float = Field(description="The relative misfit of this node's seen entries.")
    converged: bool = Field(description="False in a job that is done if its iterations ran out.")
    neighbours: list[str]
    dropped: dict[str, str] = Field(description="The neighbours it went on without, and why.")
    elapsed_s: float


class CompletionList(Message):
    completions: list[CompletionJob]


class FleetCompletion(Message):
    name: str
    started: list[str]
    refused: dict[str, str] = Field(description="The hosts that did not start, and why.")


class CompletedColumns(Message):
    columns: list[Annotated[list[float | None], reads_packed(), writes_packed()]] = Field(
        description="Null where nothing could be inferred."
    )
    hosts: list[str] | None = Field(description="In a job on RTTs, the host of each row.")
    converged: bool

    def table_entries(self) -> int:
        return len(self.columns) * len(self.columns[0])


class WatchQuery(Query):
    wait_s: float = Field(
        default=0.0, ge=0, le=MAX_WAIT_S, description="Wait this long for the job to end."
    )


class EdgeQuery(Query):
    from_: Name = Field(alias="from")
    to: Name


class Terms(Message):
    """What both ends of an edge must agree on. ``graph`` is a digest of the hosts and edges."""

    version: Count = 1
    rows: Count
    rank: Count
    max_iterations: Count
    seed: Count
    patience_s: float
    graph: str = Field(max_length=64)


class Frame(Message):
    """A WebSocket message of an edge, in msgpack. An empty one says that the sender is alive.

    ``factor`` is the sender's copy of the public factor: rows x rank, little-endian float64.
    """

    terms: Terms | None = None
    iteration: Count = 0
    calm: Count = 0
    factor: bytes | None = None
    farewell: Name | None = None
