"""One host's state machine: whom it probes, what it learns, and when it publishes.

It has no clock. Time is counted in probes, and a driver does all input and output.
"""

from collections.abc import Collection, Sequence

import numpy as np

from ncsd.errors import InputError
from ncsd.positioning import beacon as beacons
from ncsd.positioning.audit import Audit, Auditor
from ncsd.positioning.fitting import Fit, Job
from ncsd.positioning.limits import MAX_RTT_MS, MIN_RTT_MS
from ncsd.positioning.pace import Pace
from ncsd.positioning.peer import Link, Peer
from ncsd.positioning.planner import Planner
from ncsd.positioning.position import Position
from ncsd.positioning.prediction import ModelName, check_model
from ncsd.positioning.recruiter import NOTHING, Candidates, Needs, Recruiter
from ncsd.positioning.references import MAX_LINKS, References
from ncsd.positioning.schedule import STAGES
from ncsd.positioning.selection import Draw
from ncsd.positioning.visitors import Visitors

# When this many links shift within so many probes, it is the host itself that has changed.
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


class Positioner:
    """Decides whom to probe, learns from the outcomes, and says when to publish.

    ``references`` is how many hosts it probes, and ``restored`` its position from an earlier run.
    """

    def __init__(
        self,
        name: str,
        *,
        rng: np.random.Generator,
        references: int = 32,
        model: ModelName = "auto",
        restored: Position | None = None,
    ) -> None:
        if not 1 <= references <= MAX_LINKS:
            raise InputError(f"the number of references must be from 1 to {MAX_LINKS}")
        check_model(model)
        self._name = name
        self._references = References(references, rng)
        self._visitors, self._auditor, self._pace = Visitors(), Auditor(), Pace()
        self._recruiter = Recruiter(self._references, self._visitors, self._auditor, model)
        self._planner = Planner(self._references, self._visitors, self._recruiter, rng, model)
        self._probes = 0
        self._shifted_at: dict[str, int] = {}
        self._published: Position | None = None
        self._published_at = -LINKS_GAP
        self._news = self._urgent_news = False
        if restored:
            self._planner.adopt(restored)

    @property
    def position(self) -> Position | None:
        return self._planner.standing.position if self._planner.standing else None

    @property
    def settled(self) -> bool:
        """False while the host joins or follows a real change, and should probe faster."""
        return not self._pace.hurried

    @property
    def targets(self) -> Collection[str]:
        """Every host that it may probe now."""
        return [*self._references.peers, *filter(None, [self._auditor.target])]

    def follow(
        self, epoch: int | None, landmarks: Sequence[str], assigned: Position | None
    ) -> None:
        """Take the server's word: the epoch and, for a landmark, its fellows and solution."""
        references, planner = self._references, self._planner
        fellows = [name for name in landmarks if name != self._name]
        if references.landmarks != set(fellows) or not references.peers.keys() >= set(fellows):
            references.seat(fellows)
            for name in fellows:
                self._visitors.forget(name)
        if epoch is not None and epoch != planner.epoch:
            planner.epoch = epoch
            for name in references.peers.keys() - references.landmarks:
                del references.peers[name]
            planner.begin(STAGES, self._probes)
            self._pace.hurry()
        if assigned and assigned.epoch == planner.epoch and planner.placed:
            planner.adopt_vectors(assigned)
        elif assigned and assigned.epoch == planner.epoch:
            planner.adopt(assigned)
            planner.begin(STAGES[1:], self._probes)

    def needs(self) -> Needs:
        """How many candidates to fetch now. Ask about once a probe; each need is told once."""
        planner = self._planner
        position = planner.placed
        if planner.epoch is None or (self._references.landmarks and not position):
            return NOTHING
        return self._recruiter.needs(position, resting=not planner.stages)

    def offer(self, kind: Draw, candidates: Candidates) -> None:
        """The server's answer to ``needs``, nearest first if ``kind`` is near."""
        taken, epoch = {self._name, *self.targets}, self._planner.epoch
        usable = {name: p for name, p in candidates if name not in taken and p.epoch == epoch}
        take = self._recruiter.offer_near if kind == "near" else self._recruiter.offer_random
        take(list(usable.items()), self._planner.placed)

    def forget(self, name: str) -> None:
        """The host has left the fleet, or its name was taken over."""
        self._references.peers.pop(name, None)
        self._visitors.forget(name)
        if name == self._auditor.target:
            self._auditor.target = None

    def next_target(self) -> str | None:
        """Whom to probe now. Several probes may be in flight."""
        name = self._auditor.next_target() or self._references.next_target()
        self._pace.tick(idle=name is None)
        return name

    def beacon(self, peer: str) -> bytes:
        """What a probe or a reply to ``peer`` carries."""
        if known := self._references.peers.get(peer):
            return beacons.addressed(self._planner.sketch, known.trusted_ms, known.generation or 0)
        return beacons.addressed(self._planner.sketch)

    def probed(self, name: str, rtt_ms: float | None, beacon: bytes | None) -> None:
        """The outcome of its own probe. An RTT that no network can have counts as a loss."""
        self._probes += 1
        if rtt_ms is not None and not MIN_RTT_MS <= rtt_ms <= MAX_RTT_MS:
            rtt_ms = None
        if name == self._auditor.target:
            self._auditor.record(rtt_ms)
        if peer := self._references.peers.get(name):
            if beacon and beacons.is_beacon(beacon):
                peer.hear(beacon)
            self._record(name, peer, rtt_ms)

    def was_probed(self, name: str, beacon: bytes) -> None:
        """Another host's probe arrived."""
        if not beacons.is_beacon(beacon) or name == self._name:
            return
        if peer := self._references.peers.get(name):
            peer.hear(beacon)
            if peer.dead or not peer.trusted_ms:
                self._references.hasten(name)
        else:
            self._visitors.note(name, beacon, self._probes)

    def outdated(self) -> Sequence[str]:
        """The references whose positions to fetch now. Each wish is told once."""
        if not self._planner.outdated:
            return ()
        names, self._planner.outdated = self._planner.outdated, []
        return [name for name in names if name in self._references.peers]

    def learn(self, name: str, position: Position) -> None:
        """A reference's position, as fetched."""
        if peer := self._references.peers.get(name):
            peer.learn(position)

    def plan(self) -> Job | None:
        """The solve that is due, if any. Run it, and give its result to ``apply``."""
        return self._planner.plan(self._probes)

    def apply(self, fit: Fit) -> None:
        self._planner.apply(fit, self._probes)
        if fit.job.closes and not self._planner.stages:
            self._pace.rest()

    def should_publish(self) -> bool:
        """Whether the position or the links differ really from what was last marked."""
        if self.position is not self._published:
            return True
        if not (self._urgent_news or (self._news and not self._planner.stages)):
            return False
        urgent = self._references.landmarks or (self._urgent_news and self.settled)
        gap = URGENT_GAP if urgent else LINKS_GAP
        peers = self._references.peers.values()
        return self._probes >= self._published_at + gap and not any(p.awaited for p in peers)

    def mark_published(self) -> None:
        self._published, self._news, self._urgent_news = self.position, False, False
        if self._probes:
            self._published_at = self._probes
        for peer in self._references.peers.values():
            peer.mark_published()

    def links(self) -> list[Link]:
        """What it has measured of each host that it probes."""
        return self._references.links()

    def audit(self) -> Audit:
        """How well it has lately predicted hosts that it was not fitted to."""
        return self._auditor.summary()

    def _record(self, name: str, peer: Peer, rtt_ms: float | None) -> None:
        was_dead, was_measured = peer.dead, peer.rtt_ms is not None
        if peer.record(rtt_ms):
            self._note_shift(name, peer)
        if not peer.dead and (peer.failures or not peer.trusted_ms):
            self._references.hasten(name)
        if peer.news:
            self._news = True
            first = peer.kind == "landmark" and not was_measured
            self._urgent_news |= first or peer.dead != was_dead
        if was_dead and not peer.dead:
            self._note_revival()
        elif peer.failures == FAILING and was_measured:
            peers = self._references.peers.values()
            if sum(other.failures >= FAILING and bool(other.rtt_ms) for other in peers) > 1:
                self._pace.hurry(BURST)

    def _note_revival(self) -> None:
        """Where one dead reference answers again, a partition may have healed."""
        self._references.trim()
        if dead := self._references.dead():
            self._pace.hurry(BURST)
        for name in dead:
            self._references.hasten(name)

    def _note_shift(self, name: str, peer: Peer) -> None:
        now = self._probes
        self._shifted_at = {n: at for n, at in self._shifted_at.items() if at > now - MOVED_WITHIN}
        self._shifted_at[name] = now
        if len(self._shifted_at) >= MOVED_LINKS:
            self._shifted_at = {}
            self._planner.start_over(now)
            self._pace.hurry()
        elif peer.generation is None:
            self._planner.suspect(name)
