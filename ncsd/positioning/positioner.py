"""One host's state machine."""

import math
from collections import deque
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from ncsd.positioning.audit import Audit
from ncsd.positioning.beacon import TAIL, is_beacon, sketch
from ncsd.positioning.fitting import Fit, Job
from ncsd.positioning.peer import DEAD_AFTER, Link, Peer
from ncsd.positioning.position import MAX_RTT_MS, MIN_RTT_MS, Position
from ncsd.positioning.prediction import ModelName, Prediction, predict
from ncsd.positioning.references import Needs


class Positioner:
    """Decides whom to probe, learns from the outcomes, and says when to publish."""

    def __init__(
        self,
        name: str,
        *,
        rng: np.random.Generator,
        references: int = 32,
        model: ModelName = "auto",
        restored: Position | None = None,
    ) -> None:
        self._name, self._rng, self._references, self._model = name, rng, references, model
        self._peers: dict[str, Peer] = {}
        self._visitors: dict[str, tuple[bytes, int]] = {}
        self._queue: list[str] = []
        self._epoch: int | None = None
        self._landmark = False
        self._probes = self._polls = self._ask_at = self._fit_at = self._published_at = 0
        self._backoff, self._settle_at, self._factored = 4, 400, 0
        self._published: tuple[Position | None, dict[str, float | None]] = None, {}
        self._audited: tuple[str, Prediction] | None = None
        self._audits: deque[tuple[float, bool]] = deque(maxlen=100)
        self._adopt(restored)

    def _adopt(self, position: Position | None) -> None:
        self._position, self._sketch = position, sketch(position)

    @property
    def position(self) -> Position | None:
        return self._position

    @property
    def settled(self) -> bool:
        return self._probes >= self._settle_at

    @property
    def targets(self) -> Collection[str]:
        return [*self._peers, self._audited[0]] if self._audited else self._peers.keys()

    def follow(
        self, epoch: int | None, landmarks: Sequence[str], assigned: Position | None
    ) -> None:
        if epoch != self._epoch:
            self._epoch, self._ask_at, self._settle_at = epoch, 0, self._probes + 400
        self._landmark = bool(landmarks)
        for name in landmarks:
            self._peers.setdefault(name, Peer("random", None))
        if assigned and self._position and assigned.epoch == self._position.epoch:
            vectors = replace(
                self._position, outgoing=assigned.outgoing, incoming=assigned.incoming
            )
            self._adopt(vectors)
        elif assigned:
            self._adopt(assigned)

    def needs(self) -> Needs:
        self._polls += 1
        if self._epoch is None or self._polls < self._ask_at:
            return Needs(0, 0)
        if self._landmark and not self._position:
            return Needs(0, 0)
        self._ask_at = self._polls + 40
        live = sum(peer.failures < DEAD_AFTER for peer in self._peers.values())
        random = self._references * (4 if self._model == "rnc" else 3) // 4
        if live < random:
            return Needs(min(random - live, 4 if live else 16), 0)
        if live < self._references:
            return Needs(0, min(2, self._references - live) if self._position else 0)
        return Needs(1, 0)

    def offer(
        self, kind: Literal["random", "near"], candidates: Sequence[tuple[str, Position]]
    ) -> None:
        live = sum(peer.failures < DEAD_AFTER for peer in self._peers.values())
        self._backoff = 16 if candidates else min(2 * self._backoff, 128)
        if live < self._references:
            self._ask_at = self._polls + self._backoff
        for name, position in candidates:
            if name in self._peers or name == self._name:
                continue
            if live < self._references:
                self._peers[name] = Peer(kind, sketch(position) + TAIL.pack(0))
                self._queue.append(name)
                live += 1
            elif self._position and (guess := predict(self._position, position, self._model)):
                self._audited = name, guess
                self._queue.append(name)

    def next_target(self) -> str | None:
        if not self._queue:
            self._queue = list(self._peers)
            self._rng.shuffle(self._queue)
        return self._queue.pop() if self._queue else None

    def forget(self, name: str) -> None:
        self._peers.pop(name, None)
        self._visitors.pop(name, None)
        self._queue = [other for other in self._queue if other != name]
        if self._audited and self._audited[0] == name:
            self._audited = None

    def beacon(self, peer: str) -> bytes:
        known = self._peers.get(peer)
        return self._sketch + TAIL.pack((known and known.rtt_ms) or 0)

    def probed(self, name: str, rtt_ms: float | None, beacon: bytes | None) -> None:
        self._probes += 1
        if rtt_ms is not None and not MIN_RTT_MS <= rtt_ms <= MAX_RTT_MS:
            rtt_ms = None
        if peer := self._peers.get(name):
            peer.record(rtt_ms)
            if beacon and is_beacon(beacon):
                peer.beacon = beacon
        if self._audited and self._audited[0] == name:
            guess, self._audited = self._audited[1], None
            if rtt_ms:
                error = abs(guess.rtt_ms / rtt_ms - 1)
                self._audits.append((error, guess.low_ms <= rtt_ms <= guess.high_ms))

    def was_probed(self, name: str, beacon: bytes) -> None:
        if not is_beacon(beacon):
            return
        if peer := self._peers.get(name):
            peer.beacon = beacon
        elif name in self._visitors or len(self._visitors) < 64:
            self._visitors[name] = beacon, self._probes

    def outdated(self) -> Sequence[str]:
        return ()

    def learn(self, name: str, position: Position) -> None:
        if peer := self._peers.get(name):
            peer.beacon = sketch(position) + TAIL.pack(0)

    def plan(self) -> Job | None:
        if self._epoch is None or self._probes < self._fit_at:
            return None
        placed = self._position is not None and self._position.epoch == self._epoch
        if not placed and (self._landmark or not all(p.lost for p in self._peers.values())):
            return None
        rows = [(p.beacon, p.rtt_ms) for p in self._peers.values() if p.beacon and p.rtt_ms]
        if not rows:
            return None
        self._fit_at = self._probes + 16
        heavy = not placed or (not self._landmark and len(rows) >= self._factored + 8)
        if heavy:
            self._factored = len(rows)
        self._visitors = {n: v for n, v in self._visitors.items() if v[1] > self._probes - 200}
        rows += [(beacon, math.nan) for beacon, _ in self._visitors.values()]
        beacons = b"".join(beacon for beacon, _ in rows)
        seed = int(self._rng.integers(2**32))
        return Job(self._epoch, self._position, beacons, [rtt for _, rtt in rows], heavy, seed)

    def apply(self, fit: Fit) -> None:
        current = fit.position and fit.previous is self._position
        if current and (not self.settled or fit.change > 0.01):
            self._adopt(fit.position)

    def should_publish(self) -> bool:
        position, links = self._published
        if self._position and (not position or position.epoch != self._position.epoch):
            return True
        if self._probes < self._published_at + (64 if position else 0):
            return False
        if position is not self._position:
            return True
        if not all(peer.lost for peer in self._peers.values()):
            return False
        return any(
            link.name not in links
            or not math.isclose(link.rtt_ms or 0, links[link.name] or 0, rel_tol=0.2, abs_tol=0.1)
            for link in self.links()
        )

    def mark_published(self) -> None:
        self._published = self._position, {link.name: link.rtt_ms for link in self.links()}
        self._published_at = self._probes

    def links(self) -> list[Link]:
        return [
            peer.link(name)
            for name, peer in self._peers.items()
            if peer.rtt_ms or peer.failures >= DEAD_AFTER
        ][:64]

    def audit(self) -> Audit:
        if not self._audits:
            return Audit(0, None, None, None)
        errors, inside = np.array(self._audits).T
        median, p90 = np.quantile(errors, [0.5, 0.9]).tolist()
        return Audit(len(errors), median, p90, float(inside.mean()))
