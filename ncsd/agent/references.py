"""The hosts that a host positions itself by: those that it probes, and those that probe it."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Literal, NamedTuple

from ncsd.agent import beacon
from ncsd.agent.measurer import Measurer
from ncsd.agent.peer import Order, Peer
from ncsd.positioning.model.correction import NEIGHBOURS
from ncsd.positioning.model.position import Position, coord_of, vectors_of
from ncsd.positioning.stages import STAGES

Kind = Literal["random", "near", "landmark"]

MAX_REFERENCES = 64
# This many replaced references stay listed as unreachable until the server says they are gone.
# After a partition they are the host's only ties to the other side.
KEPT_DEAD = 24
# How many dropped references are remembered, so that they are not taken straight back.
REMEMBERED = 128
# Past so many callers, newcomers are ignored: evicting would keep the evidence changing.
MAX_CALLERS = 256
# In the host's own probes, which may come 20 times as fast as a caller's one in 32.
_CALLER_KEPT = 1000


@dataclass(slots=True, eq=False)
class Reference:
    """``position`` is as last fetched. ``sketch`` is from that, unless the host sends ``beacons``.

    ``offered`` and ``delivered`` are the checksums of our own sketch as it last went out whole, and
    as this host has it.
    """

    kind: Kind
    peer: Peer
    position: Position | None = None
    sketch: bytes = beacon.BLANK
    beacons: bool = False
    offered: int | None = None
    delivered: int | None = None

    @property
    def rtt_ms(self) -> float | None:
        return self.peer.row.rtt_ms

    @property
    def dead(self) -> bool:
        return self.peer.row.dead

    @property
    def awaited(self) -> bool:
        """Whether its first sample may still come at any moment."""
        return self.peer.row.floor_ms is None and self.peer.row.failures < 2

    def learn(self, position: Position) -> None:
        self.position = position
        if not self.beacons:
            self.sketch = beacon.sketch(position.epoch, coord_of(position), vectors_of(position))


class Caller(NamedTuple):
    """A host that has this one as a reference. ``seen`` is in this one's own probes."""

    identity: int
    sketch: bytes
    seen: int


class References:
    """``held`` and ``callers`` are by name."""

    def __init__(self, budget: int, measurer: Measurer) -> None:
        self.budget = budget
        self.held: dict[str, Reference] = {}
        self.callers: dict[str, Caller] = {}
        self.landmarks: frozenset[str] = frozenset()
        self.dropped: deque[str] = deque(maxlen=REMEMBERED)
        self._measurer = measurer

    def live(self, *kinds: Kind) -> list[str]:
        return [name for name, each in self.held.items() if each.kind in kinds and not each.dead]

    def dead(self) -> list[str]:
        return [name for name, each in self.held.items() if each.dead]

    def shortfall(self, random: int, near: int) -> tuple[int, int]:
        """How many random and near references are lacking from a quota."""
        have_random, have_near = len(self.live("random", "landmark")), len(self.live("near"))
        lacking = max(0, random + near - have_random - have_near)
        lacking_random = min(lacking, max(0, random - have_random))
        return lacking_random, lacking - lacking_random

    def add(self, order: Order, kind: Kind, position: Position | None, now: float) -> None:
        peer = self._measurer.order(order._replace(role="reference"), now)
        self._measurer.check([peer])
        self.held[order.name] = Reference(kind, peer)
        self.callers.pop(order.name, None)
        if position:
            self.held[order.name].learn(position)

    def forget(self, name: str) -> None:
        if self.held.pop(name, None):
            self._measurer.drop(name)

    def drop(self, name: str) -> None:
        self.forget(name)
        self.dropped.append(name)

    def appoint(self, landmarks: Sequence[Order], now: float) -> None:
        """Probe these other landmarks. Former ones become ordinary references."""
        names = frozenset(order.name for order in landmarks)
        for name in (self.landmarks - names) & self.held.keys():
            self.held[name].kind = "random"
        for order in landmarks:
            if order.name not in self.held:
                self.add(order, "landmark", None, now)
            self.held[order.name].kind = "landmark"
        self.landmarks = names
        self.trim()

    def trim(self) -> None:
        """Keep to the budget, as far as other landmarks and near references allow."""
        surplus = len(self.live("random", "near", "landmark")) - self.budget
        most_near = STAGES[-1].quota(self.budget, "auto")[1]
        spare = self.live("near")[most_near:] + self.live("random")[::-1]
        dead = [name for name in self.dead() if name not in self.landmarks]
        for name in spare[: max(surplus, 0)] + dead[:-KEPT_DEAD]:
            self.drop(name)

    def neighbours(self) -> list[str]:
        """The nearest references, whose measurements the host borrows."""
        measured = [(each.rtt_ms, name) for name, each in self.held.items() if each.rtt_ms]
        return [name for _, name in sorted(measured)[:NEIGHBOURS]]

    def measured(self) -> dict[str, float | None]:
        """The RTT to each that has a result, or None if it is unreachable."""
        return {name: each.rtt_ms for name, each in self.held.items() if each.rtt_ms or each.dead}

    def has_room_for(self, caller: str) -> bool:
        return caller in self.callers or len(self.callers) < MAX_CALLERS

    def expire_callers(self, probes: int) -> None:
        since = probes - _CALLER_KEPT
        self.callers = {name: each for name, each in self.callers.items() if each.seen > since}

    def newest_callers(self, count: int) -> list[Caller]:
        """Those who came last: hosts take their near references last."""
        return list(islice(reversed(self.callers.values()), max(count, 0)))
