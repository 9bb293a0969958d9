"""What users say about targets, the hosts that run no daemon, and what they get back."""

from typing import Self

from pydantic import ConfigDict, Field, model_validator

from ncsd.errors import InputError
from ncsd.limits import TargetProbe
from ncsd.wire.addresses import Address
from ncsd.wire.base import Message, Tags

MAX_TARGETS = 2000
MAX_TTL_S = 10 * 365 * 86400
_STAMP_PORT = 862


class TargetRequest(Message):
    """An unknown field is refused, as a mistyped `ttl_s` would have the target probed for ever."""

    model_config = ConfigDict(extra="forbid")

    address: str = Field(max_length=300, description="A name or IP address; for TCP, with a port.")
    probe: TargetProbe | None = Field(
        default=None, description="By default `tcp` if the address has a port, and else `icmp`."
    )
    tags: Tags = ()
    ttl_s: float | None = Field(default=None, gt=0, le=MAX_TTL_S, description="Its lifetime.")

    def endpoint(self) -> tuple[TargetProbe, Address]:
        """How it is probed, and where. The port is 0 for ICMP."""
        host, port = Address.parse(self.address.strip(), 0)
        probe = self.probe or ("tcp" if port else "icmp")
        if probe == "icmp" and port:
            raise InputError("ICMP has no ports: leave the port out, or probe by tcp or stamp")
        if probe == "tcp" and not port:
            raise InputError("a TCP probe needs a port, as in HOST:443")
        return probe, Address(host, port or _STAMP_PORT * (probe == "stamp"))

    @model_validator(mode="after")
    def _check_endpoint(self) -> Self:
        self.endpoint()
        return self


class Target(Message):
    """A host that runs no daemon, and how its probes fare."""

    name: str
    address: str
    probe: str
    tags: list[str]
    ttl_s: float | None = Field(description="What is left of its lifetime.")
    configured: bool = Field(description="It comes from a server's settings.")
    resolved: str | None = Field(description="The IP address that is probed.")
    state: str = Field(
        description="waiting, positioned, anycast, silent, unresolved, forbidden, unassigned or "
        "shadowed, and once it is gone, removed. Later releases may add states."
    )
    problem: str | None = Field(description="For people: what is wrong, and what to do.")
    probers: int = Field(description="The nodes that have probed it and go on doing so.")
    answering: int = Field(description="Those of them whose last probe it answered.")
    rejected: dict[str, int] = Field(
        default={},
        description="Those whose last probe was turned back, by reason: prohibited, refused, "
        "host-unreachable, network-unreachable or ttl-exceeded. Later releases may add reasons.",
    )
    answered_age_s: float | None = Field(description="How long ago it last answered any.")


class Targets(Message):
    targets: list[Target] = Field(description="In order of name.")
