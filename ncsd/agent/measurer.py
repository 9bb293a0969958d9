"""Everything that one host probes, whatever for, and what becomes of each sample.

A sample is folded into its peer's row, the row goes into the table, and both wait for a server.
Whatever calls for haste, such as a restart, a changed route or a healed cut, only makes some pairs
due now.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np

from ncsd.agent.audit import Audits
from ncsd.agent.changes import LEAST_DRIFT, Alarm, Drift, RouteChanges, Search
from ncsd.agent.peer import Demand, Order, Peer
from ncsd.limits import MAX_RTT_MS, MIN_RTT_MS
from ncsd.mesh.identity import UNKNOWN, Identity
from ncsd.mesh.row import WINDOW, Row, shift_of
from ncsd.mesh.sample import HELD, ODD, SHIFTED, Sample, SampleLog, Status
from ncsd.mesh.schedule import Schedule
from ncsd.mesh.table import DROPPED, Columns, Table
from ncsd.mesh.timing import Timing

# A search passes over what was probed this many intervals ago.
_JUST_PROBED = 20
# When there is too little room, swept pairs give way in this order.
_WORTH = {"wide": 0, "audit": 1, "asked": 2, "near": 3}


class Measurer:
    """``peers`` are by name, and ``strangers`` are those that give an identity that no server has.

    ``urgent`` is set when a server should hear of something without delay.
    """

    def __init__(
        self,
        identity: Identity,
        table: Table,
        timing: Timing,
        sweep: float,
        rng: np.random.Generator,
        now: float,
    ) -> None:
        self.identity, self.table, self.timing = identity, table, timing
        self.peers: dict[str, Peer] = {}
        self.strangers: set[str] = set()
        self.schedule = Schedule(timing, sweep, rng, now)
        self.log = SampleLog(int(rng.integers(2**31)))
        self.audits, self.drift, self.alarm = Audits(), Drift(), Alarm()
        self.route_changes = RouteChanges(timing.interval_s)
        self.urgent, self.width = False, LEAST_DRIFT
        self.stated_ms: Callable[[Peer], float | None] = lambda peer: peer.row.floor_ms
        self.moves = 0
        self._own, self._incarnation = identity.value, identity.incarnation  # as its rows have it
        self._search: Search | None = None
        self._search_ends_at = now
        self._changed: set[int] = set()
        self._reported: set[int] = set()

    @property
    def swept(self) -> int:
        """How many hosts it probes that are neither references nor targets."""
        return self.table.rows(self._own).swept

    @property
    def checksum(self) -> int:
        return self.table.rows(self._own).checksum

    @property
    def backlog(self) -> int:
        """How many rows have changed that no server has."""
        return len(self._changed) + len(self._reported)

    def order(self, order: Order, now: float) -> Peer:
        """Probe this host from now on. What was known of it stays, unless it has moved."""
        peer = self.peers.get(order.name)
        if peer is None:
            peer = self.peers[order.name] = Peer(order, Row(order.high_ms), now, order.identity)
        elif peer.order.identity != order.identity:
            self._put(peer.order.identity, DROPPED, now)
            self.strangers.discard(order.name)
            peer.heard = order.identity
            self._start_afresh(peer, now)
        peer.order, peer.expires_at = order, math.inf
        if order.role == "passing":
            peer.expires_at = now + self.timing.kept_s
        self._update(peer)
        return peer

    def assign(self, order: Order, now: float) -> None:
        """Sweep this pair. If it is probed already, someone wants it soon."""
        held = self.peers.get(order.name)
        if held is None or held.order.role == "passing":
            self.order(order, now)
            return
        self.meet(order.name, order.identity, order.contact, now)
        held.asked = True
        self._changed.add(order.identity)
        self._plan(held)

    def meet(self, name: str, identity: int, contact: object, now: float) -> None:
        """This is who and where the host now is, if it is one that is probed."""
        if (peer := self.peers.get(name)) is None:
            return
        if (peer.order.identity, peer.order.contact) != (identity, contact):
            expires_at = peer.expires_at
            self.order(
                peer.order._replace(identity=identity, contact=contact, predicted_ms=None), now
            )
            peer.expires_at = expires_at

    def hear(self, peer: Peer, identity: int, now: float) -> None:
        """The host says that this is who it is. It could name another, so a server is asked."""
        if identity != peer.heard:
            peer.heard, self.urgent = identity, True
            self.strangers.add(peer.order.name)
            if identity == peer.order.identity:
                self.strangers.remove(peer.order.name)
            self._start_afresh(peer, now)
            self._update(peer)

    def drop(self, name: str) -> None:
        if peer := self.peers.pop(name, None):
            peer.demand = None
            self.strangers.discard(name)
            self.schedule.remove(name)
            self._put(peer.order.identity, DROPPED, peer.since)

    def trim(self, capacity: int) -> None:
        """Of swept pairs, those that users asked about may take a quarter from the nearest."""
        if self.swept <= capacity:
            return
        swept = [peer for peer in self.peers.values() if peer.is_swept]
        asked = [peer for peer in reversed(swept) if peer.order.role == "asked"]
        kept = set(asked[: capacity // 4])

        def worth(peer: Peer) -> tuple[int, float]:
            rank = len(_WORTH) if peer in kept else _WORTH[peer.order.role]
            return rank, -(peer.row.floor_ms or peer.order.predicted_ms or 0)

        for peer in sorted(swept, key=worth)[: max(len(swept) - capacity, 0)]:
            self.drop(peer.order.name)

    def restore(self, rows: Iterable[tuple[Order, float, float]], now: float) -> None:
        """Take up an earlier run's rows, each with its RTT and its time."""
        for order, rtt_ms, at in rows:
            peer = self.order(order, now)
            peer.probed_at = at
            peer.row.answer(rtt_ms, at)
            self._update(peer)
            self.identity.restart(now)

    def readdress(self, address: str, now: float) -> None:
        self.identity.readdress(address)
        self._follow_identity(now)

    def check(self, peers: Iterable[Peer]) -> None:
        """These are due now."""
        for peer in peers:
            if not peer.checking:
                peer.checking, peer.unanswered = True, 0
                self._plan(peer)

    def retry_unreachable(self, now: float) -> None:
        """A cut may have healed."""
        for peer in self.peers.values():
            if peer.row.dead:
                self.retry(peer, now)

    def retry(self, peer: Peer, now: float) -> None:
        """Should this probe be lost by chance, the next follows soon."""
        if now - peer.worse_at > self.timing.timeout_s:
            peer.worse_at = now
            self.check([peer])

    def demand(self, order: Order, now: float) -> Peer:
        """Measure the host at once. That is done when the peer has no ``demand`` any more."""
        self.assign(order, now)
        peer = self.peers[order.name]
        if peer.demand is None:
            peer.demand, peer.demanded_at = Demand(now), now
            peer.row.renew()
            self._plan(peer)
        return peer

    def next_peer(self, now: float) -> Peer | None:
        """Whom to probe now. Several probes may be in flight."""
        self.identity.tend(now, self.timing.doubt_s)
        self._follow_identity(now)
        if self.identity.doubted and not self.schedule.waiting("check"):
            self._check_oldest()
        if (name := self.schedule.take(now)) is None:
            return None
        peer = self.peers[name]
        if now >= peer.expires_at:
            self.drop(name)
            return None
        peer.probed_at, peer.unanswered, peer.asked = now, peer.unanswered + 1, False
        if peer.demand:
            peer.demand.sent += 1
        self._plan(peer)
        return peer

    def take(self, sample: Sample, now: float) -> float:
        """Gives the shift that the sample confirmed, or 0."""
        peer = self.peers.get(sample.to)
        if peer is None or sample.sent_at < peer.since:
            return 0.0
        if sample.status == Status.ANSWERED and not MIN_RTT_MS <= sample.rtt_ms <= MAX_RTT_MS:
            sample = sample._replace(status=Status.LOST)  # no network has such an RTT
        known_ms, shift_ms = peer.row.floor_ms, 0.0
        if sample.status == Status.ANSWERED:
            # A reference's first probes may have waited for ARP, so a fall from them is no event.
            settling = peer.order.role == "reference" and peer.row.samples < WINDOW
            shift_ms = self._take_answer(peer, sample, now)
            shifted = shift_ms > 0 or (shift_ms and not settling)
            effect = ODD if peer.row.odd else SHIFTED if shifted else HELD
            self.log.add(peer.order.identity, sample, known_ms, effect)
        else:
            self._take_loss(peer, sample, now)
            self.log.add(peer.order.identity, sample, known_ms, peer.row.failures)
        if (demand := peer.demand) and sample.sent_at >= demand.since:
            demand.ended += 1
            demand.answered += sample.status == Status.ANSWERED
            peer.demand = None if peer.is_served else demand
        if sample.to in self.peers:
            self._update(peer)
        self._follow_identity(now)
        return shift_ms

    def hint(self, known_ms: float, rtt_ms: float, now: float) -> None:
        """Another host says that its RTT to this one has gone from the first to the second."""
        shift_ms = shift_of(rtt_ms, known_ms) if known_ms < math.inf else 0.0
        if shift_ms and not self._searching(now) and self.alarm.rings(shifted=True):
            self._begin_search(known_ms, shift_ms, now)

    def news(self, *, whole: bool) -> Columns:
        """The rows that have changed since the last that were acknowledged, or else all."""
        self._reported, self._changed, self.urgent = self._reported | self._changed, set(), False
        if whole:
            return self.table.columns(self._own)
        return self.table.select(self._own, list(self._reported))

    def acknowledge(self) -> None:
        """A server has the last report."""
        self._reported = set()
        self.log.acknowledge()

    def measure_drift(self) -> float:
        """The log half-width of the interval in which a remembered RTT is likely to be now."""
        rows = (peer.row for peer in self.peers.values() if peer.is_steady)
        self.width = self.drift.width(
            math.log1p(2 * r.jitter_ms / r.floor_ms) for r in rows if r.floor_ms
        )
        return self.width

    def _take_loss(self, peer: Peer, sample: Sample, now: float) -> None:
        row, was_dead = peer.row, peer.row.dead
        if sample.status != Status.SPOILT:
            row.lose(sample.sent_at)
        if row.dead and not was_dead:
            peer.worse_at = now
        if row.dead or sample.status == Status.SPOILT:
            peer.checking = False

    def _take_answer(self, peer: Peer, sample: Sample, now: float) -> float:
        row, order = peer.row, peer.order
        known_ms, was_dead = row.floor_ms, row.dead
        known_at = -math.inf if was_dead else row.measured_at
        restless, peer.unanswered = self.alarm.restless, 0
        shift_ms = row.answer(sample.rtt_ms, sample.sent_at, restless=restless)
        self.identity.hear(now)
        self.schedule.restless = restless
        if restless and known_ms:
            self.alarm.learn(shifted=bool(shift_ms))
            self.drift.note(sample.rtt_ms, known_ms)
            peer.checking = False
        if row.odd or row.floor_ms is None:
            return 0.0
        peer.checking = peer.withdrawn = False
        if was_dead or shift_ms:
            peer.worse_at = now if shift_ms > 0 and not restless else -math.inf
            self.urgent |= now - peer.demanded_at < self.timing.kept_s
        if was_dead:
            self.retry_unreachable(now)
        if known_ms is None:
            # A server waits for the first results before it goes on with a target.
            self.urgent |= order.role == "target"
            self._audit(peer, row.floor_ms)
            return 0.0
        if order.role != "target" and (self.identity.doubted or not restless):
            self.identity.weigh(shift_ms, known_at, now)
        if restless:
            return 0.0
        if not (peer.is_steady or shift_ms):
            self.drift.note(row.latest_ms, known_ms)
        self._weigh(known_ms, shift_ms, now)
        if shift_ms and order.role == "reference":
            self.route_changes.note(order.name, known_ms, shift_ms, now)
        return shift_ms

    def _audit(self, peer: Peer, rtt_ms: float) -> None:
        order = peer.order
        if order.role in ("audit", "passing") and order.predicted_ms:
            self.audits.note(order.predicted_ms, order.low_ms, order.high_ms, rtt_ms)
            if order.role == "passing":
                self.drop(order.name)

    def _weigh(self, known_ms: float, shift_ms: float, now: float) -> None:
        """Take what measuring a pair again has found."""
        search = self._searching(now)
        if search and search.confirms(shift_ms):
            self._widen(search.more(self.schedule.waiting("check")), now)
        else:
            if not search and self.alarm.rings(shifted=bool(shift_ms)):
                self._begin_search(known_ms, shift_ms, now)
            self.alarm.learn(shifted=bool(shift_ms))
        if search and search.is_widespread:
            self._widen(search.rest(), now)
            self._withdraw()

    def _searching(self, now: float) -> Search | None:
        if self._search and self.schedule.waiting("check"):
            self._search_ends_at = now + self.timing.timeout_s
        elif now > self._search_ends_at:
            self._search = None
        return self._search

    def _begin_search(self, known_ms: float, shift_ms: float, now: float) -> None:
        before = now - _JUST_PROBED * self.timing.interval_s
        peers = sorted(self.peers.values(), key=lambda peer: peer.probed_at)
        known = {
            peer.order.name: peer.row.floor_ms
            for peer in peers
            if peer.row.floor_ms and peer.probed_at < before and not peer.row.failures
        }
        self._search = search = Search(known, known_ms, shift_ms)
        self._widen(search.more(0), now)

    def _widen(self, names: list[str], now: float) -> None:
        self._search_ends_at = now + self.timing.timeout_s
        self.check(filter(None, map(self.peers.get, names)))

    def _withdraw(self) -> None:
        """The model answers for the swept pairs that wait to be checked."""
        for peer in self.peers.values():
            if peer.checking and not peer.is_steady:
                peer.withdrawn = True
                self._update(peer)

    def _check_oldest(self) -> None:
        rested = (
            p for p in self.peers.values() if p.row.rtt_ms and not (p.checking or p.unanswered)
        )
        oldest = min(rested, key=lambda peer: peer.probed_at, default=None)
        if oldest and self.identity.counts(oldest.row.measured_at):
            self.check([oldest])

    def _follow_identity(self, now: float) -> None:
        """If the host has moved, it begins a new set of rows."""
        if (self._own, self._incarnation) == (self.identity.value, self.identity.incarnation):
            return
        moved = self._own != UNKNOWN or self._incarnation != self.identity.incarnation
        self.table.drop(self._own)
        self._own, self._incarnation = self.identity.value, self.identity.incarnation
        self._changed, self._reported, self._search = set(), set(), None
        self.moves += moved
        for peer in self.peers.values():
            if moved:
                self._start_afresh(peer, now)
            self._update(peer)

    def _start_afresh(self, peer: Peer, now: float) -> None:
        peer.order, peer.row, peer.since = peer.order._replace(predicted_ms=None), Row(), now
        peer.unanswered, peer.probed_at, peer.worse_at = 0, -math.inf, -math.inf
        peer.checking, peer.withdrawn = True, False
        peer.demand = peer.demand and Demand(now)

    def _update(self, peer: Peer) -> None:
        code, at = peer.code(self.stated_ms(peer)), peer.row.measured_at
        self._put(peer.order.identity, code, peer.since if at == -math.inf else at)
        self._plan(peer)

    def _plan(self, peer: Peer) -> None:
        self.schedule.put(peer.order.name, *peer.task(self.timing, restless=self.alarm.restless))

    def _put(self, to: int, code: int, at: float) -> None:
        if self.table.put(self._own, to, code, at):
            self._changed.add(to)
