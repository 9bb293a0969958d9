"""What daemons say to each other."""

from typing import Annotated, Any

from pydantic import AfterValidator, Field

from ncsd.limits import (
    MAX_DRIFT,
    MAX_LANDMARKS,
    MAX_LOGGED,
    MAX_PAIRS,
    MAX_ROWS,
    MAX_RTT_MS,
    DrawKind,
    PairKind,
)
from ncsd.wire.addresses import Address
from ncsd.wire.answers import MAX_MATRIX_HOSTS
from ncsd.wire.base import (
    Count,
    Identity,
    Message,
    Milliseconds,
    Name,
    Seconds,
    Tags,
    whole_entries,
)
from ncsd.wire.duties import Duty, DutyOrders, DutyReport
from ncsd.wire.status import Finding, RelativeError, RouteChange

# The number of this protocol is in its routes, so that a daemon of another number never misreads
# a message, whatever the token. Raise it with any change of meaning.
PROTOCOL = 2
FLEET_ROUTES = "/v1/fleet/"
FLEET = f"{FLEET_ROUTES}{PROTOCOL}"

MAX_ASSIGNED = 128
MAX_DRAW = 64
MAX_AUDITS = 8
MAX_REPORTED_CHANGES = 4
KEY_BYTES = 32
MAX_MEASURED_AT_ONCE = 16
ROW_BYTES, SAMPLE_BYTES = 16, 18
MAX_NAMES = 256


def _checked_address(text: str) -> str:
    return str(Address.parse(text))


_Address = Annotated[str, Field(max_length=300), AfterValidator(_checked_address)]
_Position = Annotated[bytes, Field(max_length=8192)]
_Names = Annotated[tuple[Name, ...], Field(max_length=MAX_NAMES)]
_Rows = Annotated[bytes, Field(max_length=ROW_BYTES * MAX_ROWS), whole_entries(ROW_BYTES)]
_Samples = Annotated[
    bytes, Field(max_length=SAMPLE_BYTES * MAX_LOGGED), whole_entries(SAMPLE_BYTES)
]
_LogWidth = Annotated[float, Field(ge=0, le=MAX_DRIFT)]


class Contact(Message):
    """Where a host takes HTTP requests and probes."""

    name: Name
    address: _Address
    other_address: _Address | None = Field(default=None, description="Of the other IP version.")
    tls: bool = False
    identity: Identity = Field(default=0, description="Differs once the host is somewhere else.")

    def addresses(self) -> tuple[str, ...]:
        return (self.address, self.other_address) if self.other_address else (self.address,)


class HostRecord(Contact):
    """All that a host publishes."""

    tags: Tags = ()
    position: _Position | None = None
    landmark: bool = False
    sweeps: bool = False
    target: bool = Field(
        default=False, description="It runs no daemon, and a server speaks for it."
    )
    incarnation: Count = Field(default=0, description="Part of its identity.")
    doubted: bool = Field(default=False, description="It may have moved, and is finding out.")
    revision: Count = Field(default=0, description="Differs whenever the rest does.")
    age_s: Seconds = 0.0


class Credentials(Message):
    """A host's name and the key that proves it."""

    name: Name
    key: bytes = Field(min_length=KEY_BYTES, max_length=KEY_BYTES)


class Report(Message):
    """What a host has measured since its last report that arrived, and how it is doing."""

    samples: _Samples = b""
    first: Count = Field(default=0, description="The number of the first of them.")
    rows: _Rows = Field(default=b"", description="Those that have changed.")
    whole: bool = Field(default=False, description="`rows` is all of them.")
    checksum: Count = Field(default=0, description="Of all of them.")
    drift: _LogWidth = Field(default=0, description="The log half-width of their intervals.")
    wanted: int = Field(
        default=0, ge=0, le=MAX_ASSIGNED, description="New pairs that it would take."
    )
    audits: tuple[tuple[RelativeError, bool], ...] = Field(
        default=(), max_length=MAX_AUDITS, description="Each: the error, and if in its interval."
    )
    problems: tuple[Finding, ...] = Field(default=(), max_length=8)
    route_changes: tuple[RouteChange, ...] = Field(default=(), max_length=MAX_REPORTED_CHANGES)
    targets: DutyReport | None = None


class Heartbeat(Credentials):
    """Registers a host or publishes its record if it has one; else only renews its lease."""

    record: HostRecord | None = None
    revision: Count = Field(default=0, description="Of the record that the server should hold.")
    solution: Count = Field(
        default=0, description="The last landmark solution that the host received."
    )
    seating: Count = Field(default=0, description="From its last lease.")
    doubts: _Names = Field(default=(), description="Hosts that may have gone or moved.")
    report: Report = Field(default_factory=Report)
    time: Seconds | None = Field(default=None, description="When it was made, by a lease's clock.")

    def model_dump(self, **options: Any) -> dict[str, Any]:
        """Most of what a node sends at rest would otherwise be the names of empty fields."""
        options["exclude_defaults"] = True
        return super().model_dump(**options)


class SweptHost(Message):
    """The other end of a pair to measure, and the pair's prediction."""

    contact: Contact
    kind: PairKind
    predicted_ms: Milliseconds | None = None
    low_ms: float = Field(default=0, ge=0)
    high_ms: float = Field(default=MAX_RTT_MS, ge=0)


class SweepOrders(Message):
    """The server's reply to what a host has measured."""

    assigned: tuple[SweptHost, ...] = Field(default=(), max_length=MAX_ASSIGNED)
    gone: tuple[Identity, ...] = Field(default=(), max_length=MAX_PAIRS)
    capacity: Count = Field(default=MAX_PAIRS, description="The most pairs that it may hold.")
    resend: bool = Field(default=False, description="The server lacks some of its results.")
    widening: dict[Name, _LogWidth] = Field(
        default={}, max_length=8, description="By model: the factor on predictions' log widths."
    )
    cuts: Count = Field(default=0, description="How many cuts the host is on a side of.")


class Lease(Message):
    """The server's reply to a heartbeat."""

    heartbeat_s: float = Field(gt=0, le=86400, description="When to send the next one.")
    lease_s: float = Field(gt=0, le=1e6)
    resend: bool = Field(default=False, description="The server lacks the host's current record.")
    cut_off: bool = Field(default=False, description="Other servers will not hear of this renewal.")
    time: Seconds = Field(default=0, description="Since 1970.")
    hosts: Count = 0
    epoch: Count | None = None
    landmark: bool = False
    landmarks: tuple[Contact, ...] = Field(
        default=(),
        max_length=MAX_LANDMARKS,
        description="To probe. Sent only with a new `seating`.",
    )
    seating: Count = Field(default=0, description="A checksum of `landmarks`.")
    solution: Count = 0
    assigned: _Position | None = None
    gone: _Names = Field(default=(), description="The doubts that have left the fleet.")
    present: tuple[Contact, ...] = Field(
        default=(), max_length=MAX_NAMES, description="The others."
    )
    sweep: SweepOrders = Field(default_factory=SweepOrders)
    by: Name | None = Field(default=None, description="The server's `--metrics-by`.")
    targets: DutyOrders | None = None

    def model_dump(self, **options: Any) -> dict[str, Any]:
        """A fleet with no targets pays nothing for them."""
        options.setdefault("exclude", None if self.targets else {"targets"})
        return super().model_dump(**options)


class Draw(Credentials):
    """Asks for hosts that could serve as references."""

    kind: DrawKind
    count: int = Field(ge=1, le=MAX_DRAW)
    exclude: _Names = ()
    position: _Position | None = Field(default=None, description="What `near` is near to.")


class RecordsRequest(Message):
    held: dict[Name, tuple[Count, Count] | None] = Field(
        max_length=MAX_MATRIX_HOSTS,
        description="The hosts wanted. Of each that is held, its revision and its rows' checksum.",
    )


class Records(Message):
    records: tuple[HostRecord, ...] = Field(default=(), max_length=MAX_MATRIX_HOSTS)
    unchanged: dict[Name, Seconds] = Field(
        default={}, max_length=MAX_MATRIX_HOSTS, description="The age of each record that is held."
    )
    provisional: bool = Field(
        default=False, description="The fleet is still filling: ask again soon."
    )
    rows: dict[Name, tuple[Count, _Rows]] = Field(
        default={},
        max_length=MAX_MATRIX_HOSTS,
        description="Unless they are held: the checksum of a host's steady rows, and those.",
    )


class ReachRequest(Message):
    name: Name = Field(description="The host whose addresses to try.")


class MeasureRequest(Message):
    """Asks a node to probe some hosts now."""

    hosts: tuple[Contact | Duty, ...] = Field(max_length=MAX_MEASURED_AT_ONCE)


class MeasureReply(Message):
    """The node's rows to those hosts, and its own identity."""

    identity: Identity
    rows: _Rows


class Reachability(Message):
    """Whether a host was reached at the address that it advertises."""

    http: bool
    udp: bool
    refused: bool = Field(
        default=False, description="Probes came back with their signature refused."
    )
