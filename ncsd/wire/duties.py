"""What a server and a node tell each other about the targets that the node probes."""

from typing import Annotated, get_args

from pydantic import Field

from ncsd.limits import TargetProbe
from ncsd.wire.base import Count, Identity, Message, Name
from ncsd.wire.target_rule import MAX_NETWORKS

MAX_DUTIES = 256
LEAST_GAP_S = 2.0
# One server, and one node, has an IP address measured on demand so many times in this long.
MAX_DEMANDS, DEMAND_WINDOW_S = 64, 60.0


def ability(probe: TargetProbe, *, ipv6: bool) -> int:
    """One bit of ``DutyReport.able``."""
    return 1 << 2 * get_args(TargetProbe).index(probe) + ipv6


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
    """Which targets the node probes, so that a server needs no earlier report."""

    able: Count = Field(default=0, description="A bit for each way to probe, and IP version.")
    checksum: Count = Field(default=0, description="Of the orders that it follows.")
    probed: tuple[Identity, ...] = Field(default=(), max_length=MAX_DUTIES)
    declined: tuple[Identity, ...] = Field(
        default=(), max_length=MAX_DUTIES, description="It cannot, or may not, probe these."
    )
