"""A host's record as a daemon holds it: decoded, checked, and small enough for 100,000 of them."""

import math
import sys
import time
from array import array
from collections.abc import Iterator

from ncsd.positioning import Position
from ncsd.wire.answers import Coordinates, Host, HostDetail, Reference
from ncsd.wire.fleet import Contact, HostRecord, Link

_NUMBERS_PER_LINK = 4


class Record:
    """``confirmed_at`` is when, by ``time.monotonic``, the host last stood by the rest."""

    __slots__ = (
        "_numbers",
        "address",
        "confirmed_at",
        "landmark",
        "linked",
        "name",
        "position",
        "revision",
        "tags",
        "tls",
    )

    def __init__(self, message: HostRecord) -> None:
        """Raises InputError for a position that is malformed or out of bounds."""
        self.name = sys.intern(message.name)
        self.address = message.address
        self.tls = message.tls
        self.tags = tuple(map(sys.intern, dict.fromkeys(message.tags)))
        self.landmark = message.landmark
        self.revision = message.revision
        self.confirmed_at = time.monotonic() - message.age_s
        self.position = None if message.position is None else Position.from_bytes(message.position)
        links = {link.name: link for link in message.links if link.name != message.name}
        self.linked = tuple(map(sys.intern, links))
        numbers: list[float] = []
        for _, rtt_ms, low_ms, high_ms, loss in links.values():
            numbers += math.nan if rtt_ms is None else rtt_ms, low_ms, high_ms, loss
        self._numbers = array("d", numbers)

    @property
    def age_s(self) -> float:
        return max(0.0, time.monotonic() - self.confirmed_at)

    def link_to(self, name: str) -> Link | None:
        return self._link(self.linked.index(name)) if name in self.linked else None

    def links(self) -> Iterator[Link]:
        return map(self._link, range(len(self.linked)))

    def _link(self, index: int) -> Link:
        start = index * _NUMBERS_PER_LINK
        rtt_ms, low_ms, high_ms, loss = self._numbers[start : start + _NUMBERS_PER_LINK]
        measured_ms = None if math.isnan(rtt_ms) else rtt_ms
        return Link(self.linked[index], measured_ms, low_ms, high_ms, loss)

    def to_contact(self) -> Contact:
        return Contact.model_construct(name=self.name, address=self.address, tls=self.tls)

    def to_message(self) -> HostRecord:
        return HostRecord.model_construct(
            name=self.name,
            address=self.address,
            tls=self.tls,
            tags=self.tags,
            position=None if self.position is None else self.position.to_bytes(),
            links=tuple(self.links()),
            landmark=self.landmark,
            revision=self.revision,
            age_s=self.age_s,
        )

    def summary(self, position: Position) -> Host:
        return Host(
            name=self.name,
            address=self.address,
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
