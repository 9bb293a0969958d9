"""What daemons say to each other under ``/v1/fleet``. Within v1, fields are only ever added."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from ncsd.limits import MAX_LANDMARKS, MAX_PAIRS, MAX_RTT_MS, DrawKind, PairKind
from ncsd.wire.addresses import Address
from ncsd.wire.answers import MAX_MATRIX_HOSTS
from ncsd.wire.base import Count, Message, Milliseconds, Name, Ratio, Seconds, Tags
from ncsd.wire.duties import DutyOrders, DutyReport
from ncsd.wire.status import Finding, RelativeError, RouteChange
from ncsd.wire.sweep import MAX_ASSIGNED, Drift, Identity, SweepReport

MAX_LINKS = 128
MAX_DRAW = 64
MAX_AUDITS = 8
MAX_REPORTED_CHANGES = 4
KEY_BYTES = 32
MAX_MEASURED_AT_ONCE = 16
# It stands for an address that is not known or not to be used, and no release ever contacts it.
NOWHERE = "0.0.0.0:0"


def _checked_address(text: str) -> str:
    return str(Address.parse(text))


_Address = Annotated[str, Field(max_length=300), AfterValidator(_checked_address)]
_Position = Annotated[bytes, Field(max_length=8192)]
_Names = Annotated[tuple[Name, ...], Field(max_length=2 * MAX_LINKS)]


class Links(Message):
    """A host's measurements of others, a column for each figure. A null RTT is `unreachable`."""

    names: tuple[Name, ...] = Field(default=(), max_length=MAX_LINKS)
    rtt_ms: tuple[Milliseconds | None, ...] = Field(default=(), max_length=MAX_LINKS)
    low_ms: tuple[Milliseconds, ...] = Field(default=(), max_length=MAX_LINKS)
    high_ms: tuple[Milliseconds, ...] = Field(default=(), max_length=MAX_LINKS)
    loss: tuple[Ratio, ...] = Field(default=(), max_length=MAX_LINKS)

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if any(len(column) != len(self.names) for column in vars(self).values()):
            raise ValueError("every column needs one entry for each name")
        return self


class Contact(Message):
    """Where a host takes HTTP requests and probes."""

    name: Name
    address: _Address
    other_address: _Address | None = Field(default=None, description="Of the other IP version.")
    tls: bool = False

    def addresses(self) -> tuple[str, ...]:
        return (self.address, self.other_address) if self.other_address else (self.address,)


class HostRecord(Contact):
    """All that a host publishes."""

    tags: Tags = ()
    position: _Position | None = None
    links: Links = Field(default_factory=Links)
    landmark: bool = False
    sweeps: bool = False
    incarnation: Count = Field(default=0, description="Differs once the host is somewhere else.")
    identity: Identity = Field(default=0, description="Set by a server, for nodes.")
    revision: Count = Field(default=0, description="Differs whenever the rest does.")
    age_s: Seconds = 0.0


class Credentials(Message):
    """A host's name and the key that proves it."""

    name: Name
    key: bytes = Field(min_length=KEY_BYTES, max_length=KEY_BYTES)


class Report(Message):
    """How a host is doing."""

    audits: tuple[tuple[RelativeError, bool], ...] = Field(
        default=(), max_length=MAX_AUDITS, description="Each: the error, and if in its interval."
    )
    problems: tuple[Finding, ...] = Field(default=(), max_length=8)
    route_changes: tuple[RouteChange, ...] = Field(default=(), max_length=MAX_REPORTED_CHANGES)
    sweep: SweepReport | None = None
    targets: DutyReport | None = None


class Heartbeat(Credentials):
    """Registers a host or publishes its record if it has one; else only renews its lease."""

    record: HostRecord | None = None
    revision: Count = Field(default=0, description="Of the record that the server should hold.")
    solution: Count = Field(
        default=0, description="The last landmark solution that the host received."
    )
    seating: Count = Field(default=0, description="From its last lease.")
    doubts: _Names = Field(default=(), description="References that have stopped answering.")
    report: Report = Field(default_factory=Report)
    roams: bool = Field(default=False, description="The host acts on a lease's `cut_off`.")

    def model_dump(self, **options: Any) -> dict[str, Any]:
        """Most of what a node sends at rest would otherwise be the names of empty fields."""
        options["exclude_defaults"] = True
        return super().model_dump(**options)


class SweptHost(Message):
    """The other end of a pair to measure, and the pair's prediction."""

    contact: Contact
    identity: Identity
    kind: PairKind
    predicted_ms: Milliseconds | None = None
    low_ms: float = Field(default=0, ge=0)
    high_ms: float = Field(default=MAX_RTT_MS, ge=0)


class SweepOrders(Message):
    """The server's reply to a host's ``SweepReport``."""

    assigned: tuple[SweptHost, ...] = Field(default=(), max_length=MAX_ASSIGNED)
    gone: tuple[Identity, ...] = Field(default=(), max_length=MAX_PAIRS)
    capacity: Count = Field(default=MAX_PAIRS, description="The most pairs that it may hold.")
    resend: bool = Field(default=False, description="The server lacks some of its results.")
    widening: dict[Name, Drift] = Field(
        default={}, max_length=8, description="By model: the factor on predictions' log widths."
    )
    cuts: Count = Field(default=0, description="How many cuts the host is on a side of.")


class Lease(Message):
    """The server's reply to a heartbeat."""

    heartbeat_s: float = Field(gt=0, le=86400, description="When to send the next one.")
    lease_s: float = Field(gt=0, le=1e6)
    resend: bool = Field(default=False, description="The server lacks the host's current record.")
    cut_off: bool = Field(default=False, description="Other servers will not hear of this renewal.")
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
        default=(), max_length=2 * MAX_LINKS, description="The others."
    )
    sweep: SweepOrders | None = None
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
    held: dict[Name, Count | None] = Field(
        max_length=MAX_MATRIX_HOSTS, description="The hosts wanted, and the revisions held already."
    )


class Records(Message):
    records: tuple[HostRecord, ...] = Field(default=(), max_length=MAX_MATRIX_HOSTS)
    unchanged: dict[Name, Seconds] = Field(
        default={}, max_length=MAX_MATRIX_HOSTS, description="The age of each record that is held."
    )
    provisional: bool = Field(
        default=False, description="The fleet is still filling: ask again soon."
    )
    targets: dict[Name, _Address] = Field(
        default={},
        max_length=MAX_MATRIX_HOSTS,
        description="The records that are of targets, and where each is probed.",
    )


class ReachRequest(Message):
    name: Name = Field(description="The host whose addresses to try.")


class MeasureRequest(Message):
    """Asks a node to probe some hosts now."""

    hosts: tuple[Contact, ...] = Field(max_length=MAX_MEASURED_AT_ONCE)


class MeasureReply(Message):
    """For each host: its least sample, or null if it did not answer."""

    rtt_ms: tuple[Milliseconds | None, ...] = Field(max_length=MAX_MEASURED_AT_ONCE)


class Reachability(Message):
    """Whether a host was reached at the address that it advertises."""

    http: bool
    udp: bool
    refused: bool = Field(
        default=False, description="Probes came back with their signature refused."
    )
