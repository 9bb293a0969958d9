"""The JSON files in a node's state folder."""

from typing import Annotated, Literal

from pydantic import Field

from ncsd.stored.base import Contact, Count, Identity, Seconds, Versioned

FORMAT = 1
KEY_FILE = "key.json"
# It is empty, and there while the fleet may hold the name under a key that this node has lost.
LOST_KEY_FILE = "key.lost"
POSITION_FILE = "position.json"
PAIRS_FILE = "pairs.json"

_Rtt = Annotated[float, Field(ge=1e-6, le=1e6)]
_Reason = Literal["asked", "near", "wide", "audit"]


class Key(Versioned):
    key: bytes = Field(min_length=32, max_length=32)


class Position(Versioned):
    """The first byte of ``position`` is the number of its own format."""

    name: str
    position: bytes


class Pairs(Versioned):
    """Each pair is the other end, its identity, why it is swept, its RTT, and that RTT's age.

    A reference is kept as a near pair.
    """

    name: str
    incarnation: Count
    saved_at: Seconds
    address: str | None = Field(default=None, description="The IP address that it advertised.")
    pairs: list[tuple[Contact, Identity, _Reason, _Rtt, Seconds]] = Field(max_length=8192)
