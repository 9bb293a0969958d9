"""What a daemon says about its own health and its fleet's."""

from typing import Annotated, Literal

from pydantic import Field

from ncsd.wire.answers import Reference
from ncsd.wire.base import Count, Message, Name, Ratio, Seconds

RelativeError = Annotated[float, Field(ge=0, le=1e12)]
_MAX_MESSAGE = 1000
MAX_ROUTE_CHANGES = 20
MAX_AFFECTED = 5
MAX_SILENT = 20


class Accuracy(Message):
    """Relative error on audit probes: each was predicted before it was measured."""

    samples: Count = 0
    median_error: RelativeError | None = None
    p90_error: RelativeError | None = None
    coverage: Ratio | None = Field(
        default=None, description="The share inside their 90% intervals."
    )


class Finding(Message):
    """Something that is wrong, and what to do about it."""

    code: Name = Field(description="Stable, for programs.")
    message: str = Field(max_length=_MAX_MESSAGE)
    host: Name | None = Field(
        default=None, description="The host that it is about, if another one."
    )

    @classmethod
    def of(cls, code: str, message: str) -> "Finding":
        """The message may quote a peer, so it is cut to fit."""
        return cls(code=code, message=message[:_MAX_MESSAGE])


class RouteChange(Message):
    """An abrupt, lasting shift in the RTTs that a host measures."""

    host: Name
    age_s: Seconds
    references: tuple[Name, ...] = Field(max_length=MAX_AFFECTED, description="Most shifted first.")


class Learning(Message):
    """How many of the fleet's pairs are answered from a measurement."""

    share: Ratio = 0.0
    history: tuple[tuple[Seconds, Ratio], ...] = Field(
        default=(), description="Earlier shares, each after its age in seconds; oldest first."
    )


class SilentHost(Message):
    """A host whose lease ended without its leaving."""

    name: str
    age_s: Seconds = Field(description="How long ago.")


class FleetStatus(Message):
    registered: Count
    positioned: Count
    landmarks: Count
    sick: Count = Field(description="Hosts that report a problem.")
    epoch: Count | None
    accuracy: Accuracy
    measured: Learning | None = Field(
        default=None, description="Null from a server that has no sweep."
    )
    route_changes: tuple[RouteChange, ...] = Field(default=(), description="Newest first.")
    silent: Count = Field(
        default=0, description="Hosts that went silent in the last hour, for good."
    )
    silent_hosts: tuple[SilentHost, ...] = Field(default=(), description="The latest of them.")
    targets: dict[str, Count] = Field(default={}, description="How many are in each state.")


class NodeStatus(Message):
    name: str
    address: str = Field(description="Where other hosts are told to reach it.")
    tags: list[str]
    registered: bool
    positioned: bool
    landmark: bool
    epoch: int | None
    probe: str
    probes_sent: int
    probes_lost: int
    swept: int = Field(
        default=0, description="Hosts, besides its references, whose RTT it remembers."
    )
    targets: int = Field(default=0, description="How many targets it probes.")
    icmp: str | None = Field(
        default=None, description="The ICMP socket that it may open: `ping`, `raw` or `none`."
    )
    accuracy: Accuracy
    references: list[Reference]
    route_changes: tuple[RouteChange, ...] = Field(default=(), description="Newest first.")


class Status(Message):
    role: Literal["server", "node"]
    version: str
    uptime_s: float
    model: str
    problems: list[Finding] = Field(description="Empty when all is well.")
    fleet: FleetStatus | None = Field(description="Null on a node that cannot reach a server.")
    node: NodeStatus | None = Field(default=None, description="Null on a server.")


class Health(Message):
    status: Literal["ok"] = "ok"
