"""What a server and a node tell each other about the targets that the node probes."""

import struct
from enum import StrEnum
from typing import Annotated, get_args

from pydantic import Field

from ncsd.limits import TargetProbe
from ncsd.wire.base import Count, Message, Milliseconds, Name
from ncsd.wire.sweep import Identity, whole_entries
from ncsd.wire.target_rule import MAX_NETWORKS

MAX_DUTIES = 256
LEAST_GAP_S = 2.0
# A target's identity, its RTT or 0 for none, the seconds since its last answer and since its last
# probe, and the losses in a row: DECLINED if the node cannot or may not probe it.
OUTCOME = struct.Struct("<QfffB")
DECLINED = 255
# One server, and one node, has an IP address measured on demand so many times in this long.
MAX_DEMANDS, DEMAND_WINDOW_S = 64, 60.0


def ability(probe: TargetProbe, *, ipv6: bool) -> int:
    """One bit of ``DutyReport.able``."""
    return 1 << 2 * get_args(TargetProbe).index(probe) + ipv6


class Rejection(StrEnum):
    """Why a probe was turned back: by an ICMP error, a TCP reset or the node's own kernel."""

    PROHIBITED = "prohibited"
    REFUSED = "refused"
    HOST_UNREACHABLE = "host-unreachable"
    NETWORK_UNREACHABLE = "network-unreachable"
    TTL_EXCEEDED = "ttl-exceeded"


class Duty(Message):
    """A target to probe, at most once in ``gap_s``."""

    name: Name
    identity: Identity
    probe: TargetProbe
    ip: str = Field(max_length=45)
    port: int = Field(ge=0, le=65535)
    gap_s: float = Field(ge=LEAST_GAP_S, le=1e6)


class DutyOrders(Message):
    """Only a server that has a ``--target-network`` sends these."""

    networks: tuple[Annotated[str, Field(max_length=50)], ...] = Field(max_length=MAX_NETWORKS)
    checksum: Count = 0
    duties: tuple[Duty, ...] | None = Field(
        default=None, max_length=MAX_DUTIES, description="All of them; null for no change."
    )


class DutyReport(Message):
    """It holds all that the node knows of its targets, so that a server needs no earlier one."""

    able: Count = Field(default=0, description="A bit for each way to probe, and IP version.")
    checksum: Count = Field(default=0, description="Of the orders that it follows.")
    outcomes: Annotated[
        bytes, Field(max_length=OUTCOME.size * MAX_DUTIES), whole_entries(OUTCOME.size)
    ] = b""
    rejections: tuple[tuple[Identity, Rejection], ...] = Field(
        default=(),
        max_length=MAX_DUTIES,
        description="Of the targets that rejected its last probe.",
    )


class DutyResult(Message):
    rtt_ms: Milliseconds | None = Field(description="The least sample; null with no answer.")
    rejection: Rejection | None = Field(default=None, description="Why it had none, if known.")
