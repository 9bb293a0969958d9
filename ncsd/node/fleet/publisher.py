"""A node's own record: what it says, and when it is new."""

import time
from collections.abc import Iterable
from dataclasses import dataclass

from ncsd.node.fleet.known import KnownHosts
from ncsd.node.fleet.uplink import Uplink
from ncsd.node.fleet.whereabouts import Whereabouts
from ncsd.node.settings import NodeSettings
from ncsd.positioning.host.positioner import Positioner
from ncsd.service.access import Access
from ncsd.service.records import Record, columns_of
from ncsd.service.routes import route
from ncsd.wire.addresses import Address
from ncsd.wire.fleet import Contact, HostRecord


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
        self._whereabouts = Whereabouts(self._settings, self._bound)
        self.tags = self._settings.tags
        self.revise()

    @property
    def address(self) -> Address:
        return self._whereabouts.addresses[0]

    @property
    def contact(self) -> Contact:
        first, *others = map(str, self._whereabouts.addresses)
        return Contact.model_construct(
            name=self._settings.name,
            address=first,
            other_address=others[0] if others else None,
            tls=self._settings.tls_cert is not None,
        )

    @route("GET", "/v1/fleet/contact", Access.READ, peers=True)
    async def own_contact(self) -> Contact:
        """For daemons: who is at this address."""
        return self.contact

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
            **dict(self.contact),
            tags=self.tags,
            position=position.to_bytes() if position else None,
            links=columns_of(links),
            landmark=self.landmark,
            sweeps=self._settings.sweep > 0,
            incarnation=self._positioner.sweep.incarnation,
            revision=self._revision,
        )
        self._positioner.mark_published()
        self._known.directory.put(Record(self.record))
        self.revisions += 1
        self._uplink.due.set()

    async def find_address(self, peers: Iterable[Address]) -> None:
        """Publish the addresses that the host has now."""
        await self._whereabouts.find(peers, afresh=self._uplink.trouble is not None)
        if self.contact.addresses() != self.record.addresses():
            self.revise()
