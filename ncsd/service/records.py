"""A host's record as a daemon holds it: decoded, checked, and small enough for 100,000 of them."""

import sys
import time

from ncsd.errors import InputError
from ncsd.positioning import Position
from ncsd.wire.addresses import Address, IpVersion, as_ip
from ncsd.wire.answers import Coordinates, Host, HostDetail, Reference
from ncsd.wire.fleet import Contact, HostRecord

_EVER = float("-inf")


class Record:
    """``confirmed_at`` is when, by the daemon's clock, the host last stood by the rest.

    While the host doubts that it is where it was, only what was measured ``since`` then holds.
    """

    __slots__ = (
        "address",
        "confirmed_at",
        "identity",
        "incarnation",
        "landmark",
        "name",
        "other_address",
        "position",
        "revision",
        "since",
        "sweeps",
        "tags",
        "target",
        "tls",
    )

    def __init__(self, message: HostRecord, now: float) -> None:
        """Raises InputError for a position that is malformed or out of bounds."""
        self.name = sys.intern(message.name)
        self.address, self.other_address = message.address, message.other_address
        self.tls, self.target = message.tls, message.target
        self.tags = tuple(map(sys.intern, dict.fromkeys(message.tags)))
        self.landmark, self.sweeps = message.landmark, message.sweeps
        self.identity, self.incarnation = message.identity, message.incarnation
        self.revision = message.revision
        self.confirmed_at, self.since = now - message.age_s, now if message.doubted else _EVER
        self.position = None if message.position is None else Position.from_bytes(message.position)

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

    def to_contact(self) -> Contact:
        """Nothing that is meant for a node may be sent to a target."""
        if self.target:
            raise InputError(f"{self.name!r} is a target, which runs no daemon")
        return Contact.model_construct(
            name=self.name,
            address=self.address,
            other_address=self.other_address,
            tls=self.tls,
            identity=self.identity,
        )

    def to_message(self) -> HostRecord:
        return HostRecord.model_construct(
            name=self.name,
            address=self.address,
            other_address=self.other_address,
            tls=self.tls,
            identity=self.identity,
            tags=self.tags,
            position=None if self.position is None else self.position.to_bytes(),
            landmark=self.landmark,
            sweeps=self.sweeps,
            target=self.target,
            incarnation=self.incarnation,
            doubted=self.since > _EVER,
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

    def detail(self, position: Position, references: list[Reference]) -> HostDetail:
        return HostDetail(
            **dict(self.summary(position)),
            references=references,
            position=position.to_bytes(),
        )
