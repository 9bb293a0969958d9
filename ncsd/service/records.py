"""A host's record as a daemon holds it: decoded, checked, and small enough for 100,000 of them."""

import sys
import time
from array import array
from collections.abc import Iterable, Iterator

import numpy as np

from ncsd.positioning import Position
from ncsd.positioning.host.peer import Link
from ncsd.solvers.arrays import Floats
from ncsd.wire.addresses import Address, IpVersion, as_ip
from ncsd.wire.answers import Coordinates, Host, HostDetail, Reference
from ncsd.wire.fleet import NOWHERE, Contact, HostRecord, Links

_UNREACHABLE = -1.0
_FILTER_BITS = 1024
_NEVER = float("-inf")


class Record:
    """``confirmed_at`` is when, by ``time.monotonic``, the host last stood by the rest.

    A server gives each an ``identity``, which differs once the name stands for another place.
    ``moved_at`` is when the daemon saw that happen.

    A ``target`` runs no daemon, and its links are its probers' results. Its address is left out of
    its contact and its message, so that nothing which is meant for a node can be sent to it.
    """

    __slots__ = (
        "_filter",
        "_numbers",
        "address",
        "confirmed_at",
        "identity",
        "incarnation",
        "landmark",
        "linked",
        "moved_at",
        "name",
        "other_address",
        "position",
        "revision",
        "sweeps",
        "tags",
        "target",
        "tls",
    )

    def __init__(self, message: HostRecord, target_at: str | None = None) -> None:
        """Raises InputError for a position that is malformed or out of bounds."""
        self.name = sys.intern(message.name)
        self.address, self.target = target_at or message.address, target_at is not None
        self.other_address = message.other_address
        self.tls = message.tls
        self.tags = tuple(map(sys.intern, dict.fromkeys(message.tags)))
        self.landmark = message.landmark
        self.sweeps, self.incarnation = message.sweeps, message.incarnation
        self.identity, self.moved_at = message.identity, _NEVER
        self.revision = message.revision
        self.confirmed_at = time.monotonic() - message.age_s
        self.position = None if message.position is None else Position.from_bytes(message.position)
        links = message.links
        self.linked = tuple(map(sys.intern, links.names))
        # A bit for each name. Most pairs have no link, and this says so without reading the names.
        self._filter = sum({1 << hash(name) % _FILTER_BITS for name in self.linked})
        rtt_ms = [_UNREACHABLE if value is None else value for value in links.rtt_ms]
        self._numbers = array("d", [*rtt_ms, *links.low_ms, *links.high_ms, *links.loss])

    @property
    def age_s(self) -> float:
        return max(0.0, time.monotonic() - self.confirmed_at)

    def may_have(self, version: IpVersion | None) -> bool:
        """Whether it has an address of that IP version, or goes by a name, which might."""
        if version is None:
            return True
        addresses = filter(None, (self.address, self.other_address))
        ips = (as_ip(Address.parse(each, 0).host) for each in addresses)
        return any(ip is None or ip.version == version for ip in ips)

    def link_to(self, name: str) -> Link | None:
        if self._filter >> hash(name) % _FILTER_BITS & 1 and name in self.linked:
            return self._link(self.linked.index(name))
        return None

    def links(self) -> Iterator[Link]:
        return map(self._link, range(len(self.linked)))

    def link_columns(self) -> Floats:
        """The links' RTTs, negative if unreachable, above their lows and their highs."""
        return np.frombuffer(self._numbers).reshape(4, -1)[:3]

    def _link(self, index: int) -> Link:
        rtt_ms, low_ms, high_ms, loss = self._numbers[index :: len(self.linked)]
        return Link(self.linked[index], None if rtt_ms < 0 else rtt_ms, low_ms, high_ms, loss)

    def to_contact(self) -> Contact:
        address = NOWHERE if self.target else self.address
        return Contact.model_construct(
            name=self.name, address=address, other_address=self.other_address, tls=self.tls
        )

    def to_message(self) -> HostRecord:
        return HostRecord.model_construct(
            name=self.name,
            address=NOWHERE if self.target else self.address,
            other_address=self.other_address,
            tls=self.tls,
            tags=self.tags,
            position=None if self.position is None else self.position.to_bytes(),
            links=columns_of(self.links()),
            landmark=self.landmark,
            identity=self.identity,
            sweeps=self.sweeps,
            incarnation=self.incarnation,
            revision=self.revision,
            age_s=self.age_s,
        )

    def summary(self, position: Position) -> Host:
        return Host(
            name=self.name,
            address=self.address.removesuffix(":0"),
            target=self.target,
            tags=list(self.tags),
            landmark=self.landmark,
            age_s=round(self.age_s, 3),
            coordinates=Coordinates(
                epoch=position.epoch,
                outgoing=position.outgoing.tolist(),
                incoming=position.incoming.tolist(),
                point_ms=position.point_ms.tolist(),
                height_ms=position.height_ms,
            ),
        )

    def detail(self, position: Position) -> HostDetail:
        return HostDetail(
            **dict(self.summary(position)),
            references=self.references(),
            position=position.to_bytes(),
        )

    def references(self) -> list[Reference]:
        return [Reference(name=k.name, rtt_ms=k.rtt_ms, loss=k.loss) for k in self.links()]


def columns_of(links: Iterable[Link]) -> Links:
    columns = dict(zip(Links.model_fields, zip(*links, strict=True), strict=False))
    return Links.model_construct(None, **columns)
