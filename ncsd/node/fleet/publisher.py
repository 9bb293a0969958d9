"""A node's own record: what it says, and when it is new."""

import socket
import time
from dataclasses import dataclass

from ncsd.node.fleet.known import KnownHosts
from ncsd.node.fleet.uplink import Uplink
from ncsd.node.settings import NodeSettings
from ncsd.positioning.host.positioner import Positioner
from ncsd.service.access import Access
from ncsd.service.records import Record, columns_of
from ncsd.service.routes import route
from ncsd.wire.addresses import Address, is_wildcard
from ncsd.wire.fleet import HostRecord


@dataclass(eq=False)
class Publisher:
    _settings: NodeSettings
    _bound: Address
    _positioner: Positioner
    _known: KnownHosts
    _uplink: Uplink
    landmark: bool = False
    revisions: int = 0
    _revision: int = 0

    def __post_init__(self) -> None:
        self.address = Address.parse(self._settings.advertise or str(self._bound), self._bound.port)
        self.tags = self._settings.tags
        self.revise()

    @route("GET", "/v1/fleet/self", Access.READ, peers=True)
    async def own_record(self) -> HostRecord:
        """For nodes: this host's record."""
        return self.record

    @property
    def is_outdated(self) -> bool:
        """A link to a host that is no longer probed must go too: nothing would ever correct it."""
        dropped = set(self.record.links.names).difference(self._positioner.peers)
        return bool(dropped) or self._positioner.should_publish()

    def revise(self) -> None:
        """Make a new record from what the positioner now holds."""
        position, links = self._positioner.position, self._positioner.links()
        # From the clock, so that it also differs from those of an earlier run.
        self._revision = max(self._revision + 1, time.time_ns() // 1000)
        self.record = HostRecord(
            name=self._settings.name,
            address=str(self.address),
            tls=self._settings.tls_cert is not None,
            tags=self.tags,
            position=position.to_bytes() if position else None,
            links=columns_of(links),
            landmark=self.landmark,
            revision=self._revision,
        )
        self._positioner.mark_published()
        self._known.directory.put(Record(self.record))
        self.revisions += 1
        self._uplink.due.set()

    async def find_address(self) -> None:
        """Bound to every address and told none, advertise the one that routes to the server."""
        if self._settings.advertise or not is_wildcard(self._bound.host):
            return
        family = socket.AF_UNSPEC if ":" in self._bound.host else socket.AF_INET
        address = Address(await self._uplink.local_host(family), self._bound.port)
        if address != self.address:
            self.address = address
            self.revise()
