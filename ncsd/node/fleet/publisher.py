"""Where a node says that it is, and the routes on which peers fetch its record."""

from collections.abc import Iterable
from dataclasses import dataclass

from ncsd.node.core import Core
from ncsd.node.fleet.uplink import Uplink
from ncsd.node.fleet.whereabouts import Whereabouts
from ncsd.service.access import Access
from ncsd.service.routes import route
from ncsd.wire.addresses import Address
from ncsd.wire.fleet import FLEET, Contact, HostRecord


@dataclass(eq=False)
class Publisher:
    _core: Core
    _whereabouts: Whereabouts
    _uplink: Uplink

    @route("GET", f"{FLEET}/contact", Access.READ, peers=True)
    async def own_contact(self) -> Contact:
        """For daemons: who is at this address."""
        return Contact(**dict(self._core.record))

    @route("GET", f"{FLEET}/self", Access.READ, peers=True)
    async def own_record(self) -> HostRecord:
        """For nodes: this host's record."""
        return self._core.record

    async def find_address(self, peers: Iterable[Address]) -> None:
        """Publish the addresses that the host has now."""
        await self._whereabouts.find(peers, afresh=self._uplink.trouble is not None)
        self._core.locate([*map(str, self._whereabouts.addresses)])
