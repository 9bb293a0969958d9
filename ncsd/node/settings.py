"""A node's settings."""

import socket
from dataclasses import dataclass, field
from typing import Literal

from ncsd.errors import InputError
from ncsd.limits import DEFAULT_SWEEP, MAX_SWEEP
from ncsd.service.settings import DaemonSettings, check_name, check_range
from ncsd.wire.addresses import NODE_PORT, base_url, check_contactable, parse_advertised
from ncsd.wire.base import MAX_TAGS

MAX_SERVERS = 16


@dataclass(frozen=True, kw_only=True)
class NodeSettings(DaemonSettings):
    """Each field means what the flag of ``ncsd node`` does."""

    servers: tuple[str, ...]
    name: str = field(default_factory=socket.gethostname)
    listen: str = "127.0.0.1:7401"
    advertise: str | None = None
    tags: tuple[str, ...] = ()
    probe: Literal["udp", "tcp"] = "udp"
    probe_interval_s: float = 1.0
    references: int = 32
    sweep: float = DEFAULT_SWEEP
    take_over: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.servers, str) or not 1 <= len(self.servers) <= MAX_SERVERS:
            raise InputError(f"give 1 to {MAX_SERVERS} --server URLs")
        for server in self.servers:
            base_url(server)
        check_name("--name", self.name)
        if self.advertise is not None:
            for address in parse_advertised(self.advertise, NODE_PORT):
                check_contactable(address)
        if isinstance(self.tags, str) or len(self.tags) > MAX_TAGS:
            raise InputError(f"give a list of at most {MAX_TAGS} tags")
        for tag in self.tags:
            check_name("--tag", tag)
        if self.probe not in ("udp", "tcp"):
            raise InputError("--probe is udp or tcp")
        check_range("--probe-interval", self.probe_interval_s, 0.01, 60)
        check_range("--sweep", self.sweep, 0, MAX_SWEEP)
        check_range("--references", self.references, 4, 48)

    def names(self) -> list[str]:
        advertised = parse_advertised(self.advertise, NODE_PORT) if self.advertise else ()
        return [*super().names(), *(address.host for address in advertised)]
