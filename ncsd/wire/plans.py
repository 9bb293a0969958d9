"""What users ask about placements and detours, and what they get back."""

from typing import Annotated, TypeAlias

from pydantic import Field

from ncsd.limits import DETOUR_MAX_AGE_S, ModelName, Objective
from ncsd.wire.answers import Distance, TargetNames
from ncsd.wire.base import Message, Name, Query, Seconds, Tags

MAX_REPLICAS = 100
MAX_CLIENTS = 20_000
MAX_WEIGHT = 1e18
MAX_RELAYS = 8

_Replicas: TypeAlias = Annotated[tuple[Name, ...], Field(max_length=MAX_REPLICAS)]
_Weight: TypeAlias = Annotated[float, Field(ge=0, le=MAX_WEIGHT)]


class PlaceRequest(Message):
    k: int = Field(ge=1, le=MAX_REPLICAS, description="How many replicas, with the pinned ones.")
    objective: Objective = "mean"
    tag: Tags = Field(default=(), description="A candidate has every one of these tags.")
    among: tuple[Name, ...] | None = Field(
        default=None, max_length=MAX_CLIENTS, description="Only these hosts are candidates."
    )
    for_: Tags = Field(default=(), alias="for", description="A client has every one of these tags.")
    weights: dict[Name, _Weight] | None = Field(
        default=None,
        max_length=MAX_CLIENTS,
        description="Only these hosts are clients, and each counts for so much.",
    )
    pin: _Replicas = Field(default=(), description="Hosts that must be among the replicas.")
    spread: Name | None = Field(
        default=None, description="Spread the replicas evenly over the values of tags `KEY=value`."
    )
    present: _Replicas = Field(default=(), description="A placement to compare with.")
    model: ModelName | None = None


class PlacedReplica(Message):
    name: str
    share: float = Field(description="Of the served clients' weight, that which is nearest to it.")
    mean_ms: float | None = Field(description="The RTT from those clients; null if there are none.")
    worst_ms: float | None
    pinned: bool
    clients: list[str]


class PresentPlacement(Message):
    """What the placement that was given achieves."""

    hosts: list[str]
    cost_ms: float | None
    leader: str | None
    predicted_share: float
    unserved: list[str]
    gain_ms: float | None = Field(
        description="Its cost less the new one; null unless both serve the same clients."
    )


class Placement(Message):
    """Where replicas should go."""

    hosts: list[str] = Field(description="The replicas, the largest share first.")
    cost_ms: float = Field(description="The objective's value, over the clients that are served.")
    objective: str
    leader: str | None = Field(description="For `quorum`, the replica that writes go through.")
    replicas: list[PlacedReplica]
    predicted_share: float = Field(
        description="The share of the clients' time that is predicted, and not measured."
    )
    clients: int
    candidates: int
    unserved: list[str] = Field(description="Clients that cannot reach a replica, or the leader.")
    skipped: list[str] = Field(
        description="Names in `among` or `weights` that are gone or not positioned."
    )
    present: PresentPlacement | None
    targets: TargetNames = Field(default=[])


class DetourQuery(Query):
    from_: Name | None = Field(
        default=None, alias="from", description="On a node, itself by default."
    )
    to: Name
    k: int = Field(default=3, ge=1, le=MAX_RELAYS, description="How many relays to return at most.")
    tag: Tags = Field(default=(), description="Only relays that have every one of these tags.")
    max_age_s: Seconds = Field(
        default=DETOUR_MAX_AGE_S, description="Older measurements are taken again."
    )
    model: ModelName | None = None


class Relay(Message):
    """A way through one other host. Both legs are measured."""

    via: str
    rtt_ms: float = Field(description="The sum of the legs, with no time for forwarding.")
    gain_ms: float | None = Field(description="Null when the direct path is unreachable.")
    legs: list[Distance] = Field(description="To the relay, and on from it.")


class Detours(Message):
    """The relays through which one host reaches another sooner than directly, or at all."""

    from_: str = Field(alias="from")
    to: str
    direct: Distance
    relays: list[Relay] = Field(description="Quickest first.")
    considered: int = Field(description="How many hosts were weighed as relays.")
    tried: int = Field(description="How many of them were judged by recent measurements.")
    hint: str | None = Field(default=None, description="For people: why relays may be missing.")
