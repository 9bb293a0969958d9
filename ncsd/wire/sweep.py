"""What a node and a server tell each other about the sweep, inside heartbeats and leases."""

from typing import Annotated, TypeAlias

from pydantic import AfterValidator, Field

from ncsd.limits import MAX_DRIFT, MAX_LOGGED, MAX_PAIRS
from ncsd.wire.base import Count, Message, Seconds

RESULT_BYTES = 16
LOGGED_BYTES = 8
MAX_ASSIGNED = 128

Identity: TypeAlias = Annotated[int, Field(ge=0, lt=2**64)]
Drift: TypeAlias = Annotated[float, Field(ge=0, le=MAX_DRIFT)]


def whole_entries(size: int) -> AfterValidator:
    def check(data: bytes) -> bytes:
        if len(data) % size:
            raise ValueError(f"an entry has {size} bytes")
        return data

    return AfterValidator(check)


class SweepReport(Message):
    """What is new among a host's results, and what all of them are worth."""

    news: Annotated[
        bytes, Field(max_length=RESULT_BYTES * MAX_PAIRS), whole_entries(RESULT_BYTES)
    ] = b""
    whole: bool = Field(default=False, description="`news` is all of the host's results.")
    checksum: Count = Field(default=0, description="Of all of them.")
    age_s: Seconds = Field(default=0, description="Each was confirmed at most this long ago.")
    links_age_s: Seconds = Field(default=0, description="And each of its links, this long ago.")
    drift: Drift = Field(default=0, description="The log half-width of their intervals.")
    lasts_s: Seconds | None = Field(default=None, description="Older ones are not to be used.")
    wanted: int = Field(
        default=0, ge=0, le=MAX_ASSIGNED, description="New pairs that it would take."
    )
    log: Annotated[
        bytes,
        Field(
            max_length=LOGGED_BYTES * MAX_LOGGED, description="Its probes since the last report."
        ),
        whole_entries(LOGGED_BYTES),
    ] = b""
