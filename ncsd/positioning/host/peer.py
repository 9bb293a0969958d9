"""What a host knows of one host that it probes."""

import math
from typing import Literal, NamedTuple

from ncsd.limits import DEAD_AFTER, LOSS_WINDOW, RECENT_S
from ncsd.positioning.host import beacon as beacons
from ncsd.positioning.model.position import Position, coord_of, vectors_of

Kind = Literal["random", "near", "landmark"]

WINDOW = 10
# This many samples in a row, all beyond the window by MARGIN and its own spread, are a new RTT.
SHIFT_AFTER = 4
MARGIN = 0.1
# Fewer samples than this may all be slow, as while an address is being resolved.
SURE_AFTER = 3
# Below this, a difference in RTT is the hosts' own scheduling, and not worth publishing.
TIMER_NOISE_MS = 0.05


class Link(NamedTuple):
    """A measured pair: its RTT, the range of its recent samples and its recent share of loss.

    Once the last several probes have all failed, ``rtt_ms`` is None and the range is zero.
    """

    name: str
    rtt_ms: float | None
    low_ms: float
    high_ms: float
    loss: float


class Peer:
    """One reference: its filtered RTT, its latest beacon, and its position when last fetched."""

    def __init__(self, kind: Kind, position: Position | None = None) -> None:
        self.kind = kind
        self.position: Position | None = None
        self.beacon = beacons.addressed(beacons.BLANK)
        self.generation: int | None = None
        self.rtt_ms: float | None = None
        self._last_ms: float | None = None
        self.spread_ms = 0.0
        self.failures = 0
        self.sampled_at = -math.inf
        # The checksums of the host's own sketch as it last went out whole, and as the peer has it.
        self.offered: int | None = None
        self.delivered: int | None = None
        self.reads_brief = True
        self.moved = False  # until its first sample at the new place
        self.skip = 0  # how many rounds to leave it out of, since too many hosts probe it
        # Lists, since even an empty deque takes 760 bytes, and a swarm has 30,000 peers.
        self._samples: list[float] = []
        self._lost: list[tuple[float, bool]] = []
        self._usual = 0.0, 0.0
        self._odd: list[float] = []
        self._stale = False
        self._published_ms: float | None = None
        if position:
            self.learn(position)

    @property
    def dead(self) -> bool:
        return self.failures >= DEAD_AFTER

    @property
    def awaited(self) -> bool:
        """Whether its first sample may still come at any moment."""
        return self.rtt_ms is None and self.failures < 2

    @property
    def trusted_ms(self) -> float | None:
        """The last RTT, unless there are signs that it has changed. Silence is no such sign."""
        return None if self._odd or self._stale else self._last_ms

    @property
    def news(self) -> bool:
        """Whether the link differs really from what was last published of it."""
        if self.rtt_ms is None:
            return self.dead and self._published_ms != 0
        return not self._published_ms or (len(self._samples) >= SHIFT_AFTER and self._differs)

    @property
    def unsure(self) -> bool:
        """Whether more samples are needed soon, to tell if the link has changed."""
        if self.failures or not self.trusted_ms:
            return not self.dead
        return len(self._samples) < SHIFT_AFTER and self._differs

    @property
    def _differs(self) -> bool:
        if not (self.rtt_ms and self._published_ms):
            return False
        margin_ms = MARGIN * min(self.rtt_ms, self._published_ms) + 2 * self.spread_ms
        return abs(self.rtt_ms - self._published_ms) > margin_ms + TIMER_NOISE_MS

    @property
    def samples(self) -> int:
        return len(self._samples)

    @property
    def probes(self) -> int:
        """How many its loss rests on."""
        return len(self._lost)

    @property
    def jitter_ms(self) -> float | None:
        """The median distance of its samples from its RTT."""
        if self.rtt_ms is None or len(self._samples) < 2:
            return None
        return sorted(abs(each - self.rtt_ms) for each in self._samples)[len(self._samples) // 2]

    def mark_published(self) -> None:
        self._published_ms = 0 if self.dead else self.rtt_ms

    def learn(self, position: Position) -> None:
        self.position = position
        if self.generation is None:
            own = beacons.sketch(position.epoch, coord_of(position), vectors_of(position))
            self.beacon = beacons.addressed(own)

    def hear(self, beacon: bytes) -> None:
        generation = beacons.generation_of(beacon)
        self._stale |= self.generation not in (None, generation)
        self.beacon, self.generation = beacon, generation

    def doubt(self) -> None:
        """Start afresh with the next sample."""
        self._stale = True

    def record(self, rtt_ms: float | None, now: float = 0.0) -> bool:
        """Take a probe's outcome, and tell whether it confirmed a shift of the RTT."""
        if self.dead and rtt_ms is not None:
            self._lost.clear()  # that was a cut, and says nothing of loss now
        self._lost.append((now, rtt_ms is None))
        while len(self._lost) > LOSS_WINDOW or self._lost[0][0] < now - RECENT_S:
            del self._lost[0]
        if rtt_ms is None:
            self.failures += 1
            if self.dead:
                self.rtt_ms = None
            return False
        afresh, self.failures = self._stale or self.dead, 0
        if afresh:
            self._stale, self.moved, self._odd = False, False, []
            self._samples.clear()
        low, high = self._usual
        self._odd.append(rtt_ms)
        shifted = len(self._samples) >= SURE_AFTER and (
            min(self._odd) > high or max(self._odd) < low
        )
        if shifted and len(self._odd) < SHIFT_AFTER:
            return False
        if shifted:
            self._samples.clear()
        self._samples = (self._samples + self._odd)[-WINDOW:]
        self._odd = []
        self._filter()
        return shifted

    def link(self, name: str) -> Link:
        if self.rtt_ms is None:
            return Link(name, None, 0.0, 0.0, 1.0)
        loss = sum(lost for _, lost in self._lost) / len(self._lost)
        return Link(name, self.rtt_ms, min(self._samples), max(self._samples), loss)

    def _filter(self) -> None:
        """Queues only add time, so take a low sample: of six or more, the second lowest."""
        ordered = sorted(self._samples)
        trim = len(ordered) // 6
        self.rtt_ms, high = ordered[trim], ordered[-1 - trim]
        self._last_ms, self.spread_ms = self.rtt_ms, high - self.rtt_ms
        margin = MARGIN * self.rtt_ms + self.spread_ms
        self._usual = self.rtt_ms - min(margin, self.rtt_ms / 2), high + margin
