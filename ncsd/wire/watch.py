"""What users ask about the fleet as a whole: summaries by group, and events."""

from pydantic import Field

from ncsd.wire.base import Count, Message, Name, Query, Seconds

MAX_EVENTS = 1000
MAX_EVENT_HOSTS = 200
EVENT_KINDS = (
    *("host-joined", "host-left", "host-silent"),
    *("cut-began", "cut-healed", "loss-began", "loss-ended", "rtt-shifted"),
    *("target-added", "target-removed", "target-silent", "target-answering"),
)


class SummaryQuery(Query):
    by: Name | None = Field(
        default=None, description="Group hosts by the values of their tags `KEY=value`."
    )


class GroupSummary(Message):
    """The pairs from the hosts of one group to those of another, or of the same."""

    from_: str | None = Field(alias="from", description="Null for the whole fleet.")
    to: str | None
    pairs: int
    min_ms: float | None = Field(description="Null, like the other RTTs, if no pair has one.")
    median_ms: float | None
    p90_ms: float | None
    max_ms: float | None
    measured: int = Field(description="Pairs whose answer is no prediction.")
    unreachable: int = Field(description="Pairs whose probes all fail.")
    suspect: int = Field(description="Other pairs that are inferred to be cut.")
    loss: float | None = Field(description="The share of `probes` that were lost.")
    jitter_ms: float | None = Field(
        description="How far a probe is from its pair's RTT: the median."
    )
    probes: int = Field(description="Recent ones, of the pairs that are not cut.")
    targets: int = Field(default=0, description="How many of the `to` hosts are targets.")


class Summary(Message):
    groups: list[GroupSummary]
    by: str | None = None
    keys: list[str] = Field(default=[], description="Some keys that the fleet's tags have.")
    sampled: bool = Field(
        default=False, description="RTTs and counts are estimated from a sample of the hosts."
    )
    hint: str | None = Field(default=None, description="For people: hosts that were left out.")


class EventsQuery(Query):
    cursor: str | None = Field(
        default=None, max_length=20, description="An earlier answer's `next`, for what came since."
    )
    last: int = Field(
        default=MAX_EVENTS, ge=0, le=MAX_EVENTS, description="Only so many of the newest."
    )


class Event(Message):
    """Something that befell the fleet. One cause gives one event, however many hosts it hit."""

    time: Seconds = Field(description="When it was noticed, in seconds since 1970.")
    kind: str = Field(description=f"{', '.join(EVENT_KINDS)}. Later releases may add kinds.")
    hosts: list[str] = Field(description=f"At most {MAX_EVENT_HOSTS} of those that it is about.")
    host_count: Count
    message: str


class Events(Message):
    events: list[Event] = Field(description="Oldest first.")
    next: str = Field(description="The cursor for later events. There always is one.")
