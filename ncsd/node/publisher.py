"""A node's own record: what it says, and when it is new."""

import socket
import time

from ncsd.node.known import KnownHosts
from ncsd.node.settings import NodeSettings
from ncsd.node.uplink import Uplink
from ncsd.positioning.positioner import Positioner
from ncsd.service.access import Access
from ncsd.service.records import Record
from ncsd.service.routes import route
from ncsd.wire.addresses import Address, is_wildcard
from ncsd.wire.fleet import HostRecord, Links


class Publisher:
    def __init__(
        self,
        settings: NodeSettings,
        bound: Address,
        positioner: Positioner,
        known: KnownHosts,
        uplink: Uplink,
    ) -> None:
        self.landmark = False
        self.revisions = 0
        self._settings = settings
        self._bound = bound
        self._positioner = positioner
        self._known = known
        self._uplink = uplink
        self._revision = 0
        self.address = Address.parse(settings.advertise or str(bound), bound.port)
        self.revise()

    @route("GET", "/v1/fleet/self", Access.READ)
    async def own_record(self) -> HostRecord:
        """For nodes: this host's record."""
        return self.record

    @property
    def is_outdated(self) -> bool:
        """A link to a host that is no longer probed must go too: nothing would ever correct it."""
        dropped = set(self.record.links.names).difference(self._positioner.targets)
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
            tags=self._settings.tags,
            position=position.to_bytes() if position else None,
            links=Links(
                names=tuple(link.name for link in links),
                rtt_ms=tuple(link.rtt_ms for link in links),
                low_ms=tuple(link.low_ms or 0.0 for link in links),
                high_ms=tuple(link.high_ms or 0.0 for link in links),
                loss=tuple(link.loss for link in links),
            ),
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
