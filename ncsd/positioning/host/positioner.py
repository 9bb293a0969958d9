"""One host's state machine: whom it probes, what it learns, and when it publishes.

Its decisions count time in probes, and a driver does all input and output. The driver's clock only
dates measurements.
"""

import math
from collections.abc import Callable, Collection, Sequence

import numpy as np

from ncsd.errors import InputError
from ncsd.limits import MAX_RTT_MS, MIN_RTT_MS, DrawKind, ModelName
from ncsd.positioning.host import beacon as beacons
from ncsd.positioning.host.audit import Audit, Auditor
from ncsd.positioning.host.exchange import Exchange, take_reply
from ncsd.positioning.host.inbound import InboundPeers
from ncsd.positioning.host.pace import Pace
from ncsd.positioning.host.peer import SURE_AFTER, Link, Peer
from ncsd.positioning.host.recruiter import NOTHING, Candidates, Needs, Recruiter
from ncsd.positioning.host.references import MAX_LINKS, References
from ncsd.positioning.host.scheduler import Scheduler
from ncsd.positioning.host.solves import Solve, Solved
from ncsd.positioning.host.stages import STAGES
from ncsd.positioning.host.sweep import Sweep
from ncsd.positioning.host.trust import shift_of
from ncsd.positioning.host.turns import Turns
from ncsd.positioning.model.position import Position
from ncsd.positioning.model.prediction import check_model

# When this many links shift within so many probes of links, it is the host itself that has changed.
MOVED_LINKS = 3
MOVED_WITHIN = 48
# When two references have each lost this many probes in a row, many may have died: the host
# hurries for BURST turns to find out.
FAILING = 3
BURST = 150
# The fewest probes between a publication and the next one that has only links to tell; the
# shorter gap is for a landmark's, and for a death or a return at the usual pace.
LINKS_GAP = 32
URGENT_GAP = 8
# The sweep shares the probes of this many of a join's last stages.
SWEPT_STAGES = 3


class Positioner:
    """Decides whom to probe, learns from the outcomes, and says when to publish.

    ``references`` is how many hosts it probes, and ``restored`` its position from an earlier run.
    ``sweep`` is the share of its resting probes that go to other hosts.

    Every link that it has published was confirmed no earlier than ``links_at``. ``drift`` is the
    log half-width of the interval in which an RTT that it has measured is likely to be now.
    """

    def __init__(
        self,
        name: str,
        *,
        rng: np.random.Generator,
        references: int = 32,
        model: ModelName = "auto",
        restored: Position | None = None,
        sweep: float = 0.0,
        clock: Callable[[], float] = float,
    ) -> None:
        if not 1 <= references <= MAX_LINKS:
            raise InputError(f"the number of references must be from 1 to {MAX_LINKS}")
        check_model(model)
        self._name = name
        self._references = References(references, rng)
        self._inbound, self.auditor, self._pace = InboundPeers(), Auditor(), Pace()
        self._recruiter = Recruiter(self._references, self._inbound, self.auditor, model)
        self._scheduler = Scheduler(self._references, self._inbound, self._recruiter, rng, model)
        self._exchange = Exchange(self._references, self._inbound, self._whole_beacon)
        self.sweep, self.sweep_share = Sweep(self.auditor, rng.spawn(1)[0], clock), sweep
        self._turns = Turns(self._references, self.sweep, sweep)
        self._clock, self.links_at, self.drift = clock, -math.inf, 0.0
        self._incarnation = self.sweep.incarnation
        self._probes = self._link_probes = 0
        self._shifted_at: dict[str, int] = {}
        self._published: Position | None = None
        self._published_at = -LINKS_GAP
        self._news = self._urgent_news = False
        if restored:
            self._scheduler.adopt(restored)

    @property
    def position(self) -> Position | None:
        return self._scheduler.fitted.position if self._scheduler.fitted else None

    @property
    def settled(self) -> bool:
        """False while the host joins or follows a real change, and should probe faster."""
        return not (self._pace.hurried or (self._sweeping and self._turns.rushing))

    @property
    def peers(self) -> Collection[str]:
        """Every host that it may probe now, but for those that it only sweeps."""
        return [*self._references.peers, *filter(None, [self.auditor.peer])]

    def is_reference(self, name: str) -> bool:
        return name in self._references.peers

    def follow(
        self, epoch: int | None, landmarks: Sequence[str], assigned: Position | None
    ) -> None:
        """Take the server's word: the epoch and, for a landmark, the others and its solution."""
        references, scheduler = self._references, self._scheduler
        others = [name for name in landmarks if name != self._name]
        if references.landmarks != set(others) or not references.peers.keys() >= set(others):
            references.appoint(others)
            for name in others:
                self._inbound.forget(name)
        if epoch is not None and epoch != scheduler.epoch:
            scheduler.epoch = epoch
            for name in references.peers.keys() - references.landmarks:
                del references.peers[name]
            scheduler.begin(STAGES, self._probes)
            self._pace.hurry()
        if assigned and assigned.epoch == scheduler.epoch and scheduler.placed:
            scheduler.adopt_vectors(assigned)
        elif assigned and assigned.epoch == scheduler.epoch:
            scheduler.adopt(assigned)
            scheduler.begin(STAGES[1:], self._probes)

    def needs(self) -> Needs:
        """How many candidates to fetch now. Ask about once a probe; each need is told once."""
        scheduler = self._scheduler
        position = scheduler.placed
        if scheduler.epoch is None or (self._references.landmarks and not position):
            return NOTHING
        return self._recruiter.needs(position, resting=not scheduler.stages)

    def offer(self, kind: DrawKind, candidates: Candidates) -> None:
        """The server's answer to ``needs``, nearest first if ``kind`` is near."""
        taken, epoch = {self._name, *self.peers}, self._scheduler.epoch
        usable = {name: p for name, p in candidates if name not in taken and p.epoch == epoch}
        take = self._recruiter.offer_near if kind == "near" else self._recruiter.offer_random
        take(list(usable.items()), self._scheduler.placed)

    def forget(self, name: str) -> None:
        """The host has left the fleet, or its name was taken over."""
        self._references.peers.pop(name, None)
        self._inbound.forget(name)
        self.sweep.told.pop(name, None)
        if name == self.auditor.peer:
            self.auditor.peer = None

    @property
    def may_sweep(self) -> bool:
        """From the last stages of a join, which have more probes than their references need.

        A host that can get no position still measures those that it can reach.
        """
        if self._scheduler.placed:
            return bool(self.sweep_share) and len(self._scheduler.stages) <= SWEPT_STAGES
        return bool(self.sweep_share and self._references.dead())

    @property
    def _sweeping(self) -> bool:
        """A host that restarts with no server goes on with the pairs that it has."""
        alone = self._scheduler.epoch is None and bool(self.sweep.ledger.pairs)
        return self.may_sweep or self.sweep.unproven or alone

    def next_peer(self) -> str | None:
        """Whom to probe now. Several probes may be in flight."""
        name = self.auditor.next_peer()
        if name is None and self._sweeping:
            name = self._turns.next_peer(hurried=self._pace.hurried)
        elif name is None:
            name = self._references.next_peer()
        self._pace.tick(idle=name is None or self._scheduler.epoch is None)
        return name

    def beacon(self, name: str) -> bytes:
        """What a probe of this host carries."""
        return self._exchange.probe(name) if self.is_reference(name) else self.sweep.note_for(name)

    def reply(self, name: str, heard: bytes) -> bytes:
        """What the reply to this host's probe carries."""
        return b"" if beacons.is_note(heard) else self._exchange.reply(name, heard)

    def probed(self, name: str, rtt_ms: float | None, beacon: bytes | None) -> None:
        """The outcome of its own probe. An RTT that no network can have counts as a loss."""
        self._probes += 1
        if rtt_ms is not None and not MIN_RTT_MS <= rtt_ms <= MAX_RTT_MS:
            rtt_ms = None
        if name == self.auditor.peer:
            self.auditor.record(rtt_ms)
        if (peer := self._references.peers.get(name)) is None:
            self.sweep.record(name, rtt_ms)
            return
        self.sweep.record_link(name, rtt_ms)
        if rtt_ms is not None:
            take_reply(peer, beacon)
            peer.sampled_at = self._clock()
        self._link_probes += 1
        self._record(name, peer, rtt_ms)

    def was_probed(self, name: str, beacon: bytes) -> None:
        """Another host's probe arrived."""
        if name == self._name:
            return
        if beacons.is_note(beacon):
            self.sweep.hear(name, beacon)
        else:
            self._exchange.take_probe(name, beacon, self._probes)

    def outdated(self) -> Sequence[str]:
        """The references whose positions to fetch now. Each wish is told once."""
        if not self._scheduler.outdated:
            return ()
        names, self._scheduler.outdated = self._scheduler.outdated, []
        return [name for name in names if name in self._references.peers]

    def learn(self, name: str, position: Position) -> None:
        """A reference's position, as fetched."""
        if peer := self._references.peers.get(name):
            peer.learn(position)

    def plan(self) -> Solve | None:
        """The solve that is due, if any. Run it, and give its result to ``apply``."""
        return self._scheduler.plan(self._probes)

    def apply(self, fit: Solved) -> None:
        self._scheduler.apply(fit, self._probes)
        if fit.solve.closes and not self._scheduler.stages:
            self._pace.rest()

    def should_publish(self) -> bool:
        """Whether the position or the links differ really from what was last marked."""
        if self.position is not self._published or self._incarnation != self.sweep.incarnation:
            return True
        if not (self._urgent_news or (self._news and not self._scheduler.stages)):
            return False
        urgent = self._references.landmarks or (self._urgent_news and self.settled)
        gap = URGENT_GAP if urgent else LINKS_GAP
        peers = self._references.peers.values()
        return self._probes >= self._published_at + gap and not any(p.awaited for p in peers)

    def mark_published(self) -> None:
        self._published, self._news, self._urgent_news = self.position, False, False
        self._incarnation = self.sweep.incarnation
        if self._probes:
            self._published_at = self._probes
        for peer in self._references.peers.values():
            peer.mark_published()

    def links(self) -> list[Link]:
        """What it has measured of each host that it probes."""
        return self._references.links()

    def reference(self, name: str) -> Peer:
        return self._references.peers[name]

    def hasten(self, name: str) -> None:
        """Probe this reference soon."""
        self._references.hasten(name)

    def doubt(self, name: str) -> None:
        """The host has moved. If it is a reference, measure it afresh."""
        if peer := self._references.peers.get(name):
            peer.doubt()
            peer.moved = True
            self._references.hasten(name)

    def retry_unreachable(self) -> None:
        """A cut may have healed, as when one dead reference answers again."""
        self._references.trim()
        self.sweep.rota.revive()
        if dead := self._references.dead():
            self._pace.hurry(BURST)
            self._turns.rush_links()  # a long cut may have used up the pace's allowance
        for name in dead:
            self._references.hasten(name)

    def take_stock(self) -> None:
        """Bring ``links_at`` and ``drift`` up to date."""
        live = [peer for peer in self._references.peers.values() if peer.rtt_ms]
        if not (self._news or any(peer.unsure for peer in live)):
            self.links_at = min([peer.sampled_at for peer in live], default=self._clock())
        self.drift = self.sweep.drift.width(
            math.log1p(peer.spread_ms / peer.rtt_ms) for peer in live if peer.rtt_ms
        )

    def audit(self) -> Audit:
        """How well it has lately predicted hosts that it was not fitted to."""
        return self.auditor.summary()

    def _whole_beacon(self, name: str) -> bytes:
        sketch = self._scheduler.sketch
        if known := self._references.peers.get(name):
            return beacons.addressed(sketch, known.trusted_ms, known.generation or 0)
        return beacons.addressed(sketch)

    def _record(self, name: str, peer: Peer, rtt_ms: float | None) -> None:
        was_dead, known_ms = peer.dead, None if peer.moved else peer.rtt_ms
        was_measured, samples = peer.rtt_ms is not None, peer.samples
        if peer.record(rtt_ms, self._clock()):
            self._note_shift(name, peer)
        if rtt_ms is None:
            self.sweep.logbook.lost(name, peer.failures)
        else:
            new_ms = peer.rtt_ms if samples >= SURE_AFTER else None
            self.sweep.log(name, rtt_ms, known_ms, new_ms, samples)
        shift_ms = shift_of(peer.rtt_ms, known_ms) if known_ms and peer.rtt_ms else 0.0
        if known_ms and shift_ms and self.may_sweep:
            self.sweep.hint(known_ms, shift_ms)
        if peer.unsure:
            self._references.hasten(name)
        if peer.news:
            self._news = True
            first = peer.kind == "landmark" and not was_measured
            self._urgent_news |= first or peer.dead != was_dead
        if was_dead and not peer.dead:
            self.retry_unreachable()
        elif peer.failures == FAILING and was_measured:
            peers = self._references.peers.values()
            if sum(other.failures >= FAILING and bool(other.rtt_ms) for other in peers) > 1:
                self._pace.hurry(BURST)

    def _note_shift(self, name: str, peer: Peer) -> None:
        now = self._link_probes
        self._shifted_at = {n: at for n, at in self._shifted_at.items() if at > now - MOVED_WITHIN}
        self._shifted_at[name] = now
        if len(self._shifted_at) >= MOVED_LINKS:
            self._shifted_at = {}
            self._scheduler.start_over(self._probes)
            self._pace.hurry()
        elif peer.generation is None:
            self._scheduler.suspect(name)
