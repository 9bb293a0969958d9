"""The hosts that one host probes, and the order in which it does."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from ncsd.positioning.host.peer import Kind, Link, Peer
from ncsd.positioning.host.stages import STAGES
from ncsd.positioning.model.correction import NEIGHBOURS
from ncsd.positioning.model.position import Position

MAX_LINKS = 64
# This many replaced references stay listed as unreachable until the server says they are gone.
# After a partition they are the host's only ties to the other side.
KEPT_DEAD = 24
# Each is retried about once in this many turns, but together they take at most one turn in four.
RETRY_EVERY = 24
# How many dropped references are remembered, so that they are not taken straight back.
REMEMBERED = 128


class References:
    """``peers`` by name. Each round probes the live ones once, in a new random order."""

    def __init__(self, budget: int, rng: np.random.Generator) -> None:
        self.budget = budget
        self.peers: dict[str, Peer] = {}
        self.landmarks: frozenset[str] = frozenset()
        self.dropped: deque[str] = deque(maxlen=REMEMBERED)
        self._rng = rng
        self._round: list[str] = []
        self._urgent: dict[str, None] = {}
        self._slots = self._retry_at = 0
        self._rounds = int(rng.integers(1000))

    def live(self, *kinds: Kind) -> list[str]:
        return [name for name, peer in self.peers.items() if peer.kind in kinds and not peer.dead]

    def dead(self) -> list[str]:
        return [name for name, peer in self.peers.items() if peer.dead]

    def shortfall(self, random: int, near: int) -> tuple[int, int]:
        """How many random and near references are lacking from a quota."""
        have_random, have_near = len(self.live("random", "landmark")), len(self.live("near"))
        lacking = max(0, random + near - have_random - have_near)
        lacking_random = min(lacking, max(0, random - have_random))
        return lacking_random, lacking - lacking_random

    def add(self, name: str, kind: Kind, position: Position | None = None) -> None:
        self.peers[name] = Peer(kind, position)
        self._round.append(name)

    def drop(self, name: str) -> None:
        if self.peers.pop(name, None):
            self.dropped.append(name)

    def appoint(self, landmarks: Sequence[str]) -> None:
        """Probe these other landmarks. Former ones become ordinary references."""
        for name in self.landmarks.difference(landmarks) & self.peers.keys():
            self.peers[name].kind = "random"
        for name in landmarks:
            if name not in self.peers:
                self.add(name, "landmark")
            self.peers[name].kind = "landmark"
        self.landmarks = frozenset(landmarks)
        self.trim()

    def trim(self) -> None:
        """Keep to the budget, as far as other landmarks and near references allow."""
        surplus = len(self.live("random", "near", "landmark")) - self.budget
        most_near = STAGES[-1].quota(self.budget, "auto")[1]
        spare = self.live("near")[most_near:] + self.live("random")[::-1]
        dead = [name for name in self.dead() if name not in self.landmarks]
        for name in spare[: max(surplus, 0)] + dead[:-KEPT_DEAD]:
            self.drop(name)

    def hasten(self, name: str) -> None:
        """Probe this peer soon. Such probes take at most every other turn."""
        self._urgent[name] = None

    @property
    def has_urgent(self) -> bool:
        return bool(self._urgent)

    def next_peer(self, *, sparing: bool = False) -> str | None:
        """If ``sparing``, the turn of a peer that asked to be left out of this round gives None."""
        self._slots += 1
        if self._slots >= self._retry_at and self._slots % 2:
            self._retry_at = self._slots + max(4, RETRY_EVERY // max(len(self.dead()), 1))
            if name := self._dead_one():
                return name
        while self._urgent and self._slots % 2 == 0:
            del self._urgent[name := next(iter(self._urgent))]
            if name in self.peers:
                return name
        while True:
            if not self._round:
                self._rounds += 1
                self._round = self.live("random", "near", "landmark")
                self._rng.shuffle(self._round)
            if not self._round:
                return self._dead_one()
            if peer := self.peers.get(name := self._round.pop()):
                return None if sparing and self._rounds % (peer.skip + 1) else name

    def neighbours(self) -> list[str]:
        """The nearest references, whose measurements the host borrows."""
        measured = [(p.rtt_ms, name) for name, p in self.peers.items() if p.rtt_ms]
        return [name for _, name in sorted(measured)[:NEIGHBOURS]]

    def links(self) -> list[Link]:
        listed = [(name, p) for name, p in self.peers.items() if p.rtt_ms or p.dead]
        listed.sort(key=lambda item: (item[1].kind != "landmark", item[1].dead))
        return [peer.link(name) for name, peer in listed[:MAX_LINKS]]

    def _dead_one(self) -> str | None:
        dead = self.dead()
        return dead[self._rng.integers(len(dead))] if dead else None
