"""The product's models over a whole fleet at once, for the evaluator.

Hosts go through the daemon's stages with the daemon's functions, but in step and batched. A host
uses only its own probes, what those who probe it tell it, and what the server would hand it. It
never replaces a reference, since every host that it ever probed counts against its budget.
"""

import numpy as np
from scipy.spatial.distance import cdist

from ncsd.limits import MAX_RTT_MS, MIN_RTT_MS, landmarks_for
from ncsd.positioning import ModelName, Position, selection, stages
from ncsd.positioning.model import correction, geometry
from ncsd.positioning.model.correction import Neighbour
from ncsd.positioning.model.evidence import Evidence
from ncsd.positioning.model.knots import MAX_MEASURED
from ncsd.positioning.model.landmarks import solve_landmarks
from ncsd.positioning.model.position import coord_of, vectors_of
from ncsd.positioning.model.sizes import COORD_SIZE, HEIGHT, POINT, RANK
from ncsd.positioning.stages import Stage
from ncsd.simulation.network import Estimate, Network, predictions_among
from ncsd.solvers.arrays import Floats, Ints

# Hosts join in waves, each this share of the fleet so far, and draw on all earlier ones.
WAVE_GROWTH = 0.5
# Hosts that are solved at once: few enough to stay in the processor's cache.
BATCH = 128


class OfflineFleet:
    """Every host of a network, positioned with ``model``."""

    def __init__(
        self, network: Network, references: int, rng: np.random.Generator, *, model: ModelName
    ) -> None:
        self._network, self._budget, self._rng, self._model = network, references, rng, model
        hosts = network.hosts
        self._order = rng.permutation(hosts)
        self._landmarks = self._order[: landmarks_for(references)]
        self._sent: list[dict[int, float]] = [{} for _ in range(hosts)]
        self._told: list[dict[int, float]] = [{} for _ in range(hosts)]
        self._coords = np.ones((hosts, COORD_SIZE))
        self._vectors = np.zeros((hosts, 2, RANK))
        self._placed = np.zeros(hosts, bool)
        self.positions: dict[int, Position] = {}
        self._epoch = 0

    def update(self) -> None:
        if self._epoch:
            self._track()
            return
        self._found()
        if not self._epoch:
            return
        self._join(stages.STAGES[0])
        for stage in stages.STAGES[1:]:
            self._recruit(stage)
            self._solve(stage)
        self._describe()

    def estimate(self, hosts: Ints) -> Estimate:
        return Estimate(*predictions_among(self.positions, hosts.tolist(), self._model))

    def _probe(self, host: int, targets: Ints) -> None:
        measured = self._network.measure(host, targets).tolist()
        for target, rtt_ms in zip(targets.tolist(), measured, strict=True):
            if MIN_RTT_MS <= rtt_ms <= MAX_RTT_MS:
                self._sent[host][target] = self._told[target][host] = rtt_ms
            else:
                self._sent[host].setdefault(target, np.nan)

    def _found(self) -> None:
        for host in self._landmarks.tolist():
            self._probe(host, self._landmarks[self._landmarks != host])
        self._solve_landmarks()

    def _solve_landmarks(self) -> None:
        hosts = self._landmarks.tolist()
        rtt_ms = np.array([[self._sent[a].get(b, np.nan) for b in hosts] for a in hosts])
        previous = [self.positions.get(host) for host in hosts]
        solved = solve_landmarks(rtt_ms, previous, epoch=self._epoch or None, rng=self._rng)
        for host, position in zip(hosts, solved, strict=True):
            if position and self._epoch in (0, position.epoch):
                self._epoch, self._placed[host] = position.epoch, True
                self._coords[host], self._vectors[host] = coord_of(position), vectors_of(position)

    def _join(self, stage: Stage) -> None:
        done = len(self._landmarks)
        while done < len(self._order):
            wave = self._order[done : done + int(WAVE_GROWTH * done) + 1]
            pool = np.flatnonzero(self._placed)
            count = min(stage.quota(self._budget, self._model)[0], len(pool))
            for host in wave.tolist():
                self._probe(host, self._rng.choice(pool, count, replace=False))
            self._coord(wave)
            done += len(wave)

    def _coord(self, hosts: Ints) -> None:
        """Give a first position to those of the hosts that have heard from a placed peer."""
        hosts = hosts[[bool(self._peers(host)) for host in hosts.tolist()]]
        for batch, peers, rtt_ms, weight in self._batches(hosts):
            ranges = geometry.Ranges(self._coords[peers], rtt_ms, weight)
            self._coords[batch] = geometry.search(ranges, self._rng)
        self._factor(hosts)
        self._placed[hosts] = True

    def _recruit(self, stage: Stage) -> None:
        random, near = stage.quota(self._budget, self._model)
        pool = np.flatnonzero(self._placed)
        points, heights = self._coords[pool, POINT].copy(), self._coords[pool, HEIGHT]
        for host, sent in enumerate(self._sent):
            count = random + near - len(sent)
            if count > 0 and near and self._placed[host]:
                rtt_ms = cdist(self._coords[host, None, POINT], points)[0] + heights
                self._probe(host, self._nearest(host, pool, rtt_ms, count))
            elif count > 0:
                self._probe(host, self._least_known(host, pool, count))
        self._coord(np.flatnonzero(~self._placed))

    def _nearest(self, host: int, pool: Ints, rtt_ms: Floats, count: int) -> Ints:
        wanted = count + selection.NEAR_SPARES
        size = min(wanted + len(self._sent[host]) + 1, len(pool))
        short = np.argpartition(rtt_ms, size - 1)[:size]
        offered = self._others(host, pool[short[np.argsort(rtt_ms[short])]])[:wanted]
        return np.array(sorted(offered, key=self._told[host].__contains__)[:count], int)

    def _least_known(self, host: int, pool: Ints, count: int) -> Ints:
        wanted = count * selection.RANDOM_CHOICE
        size = min(wanted + len(self._sent[host]) + 1, len(pool))
        drawn = self._rng.choice(pool, size, replace=False)
        offered = np.array(self._others(host, drawn)[:wanted], int)
        own, known = self._coords[host], self._coords[self._peers(host)]
        return offered[selection.least_known(own, known, self._coords[offered], count)]

    def _others(self, host: int, hosts: Ints) -> list[int]:
        return [
            other for other in hosts.tolist() if other != host and other not in self._sent[host]
        ]

    def _solve(self, stage: Stage) -> None:
        hosts = self._order[self._placed[self._order]]
        batches = self._batches(hosts)
        before = self._coords
        for step in range(-stage.search, stage.steps):
            coords, moved = self._coords, self._coords.copy()
            for batch, peers, rtt_ms, weight in batches:
                own, ranges = coords[batch], geometry.Ranges(coords[peers], rtt_ms, weight)
                if step < 0:
                    moved[batch] = geometry.search(ranges, self._rng, own)
                else:
                    stepped = geometry.step(own, ranges, polish=stage.polish)
                    moved[batch] = geometry.coast(stepped, own, before[batch])
            before, self._coords = moved if step < 0 else coords, moved
        if stage.factor:
            self._factor(hosts[~np.isin(hosts, self._landmarks)])

    def _track(self) -> None:
        """Measure every link again, and refit as a host does that has noticed a change."""
        for host, sent in enumerate(self._sent):
            self._probe(host, np.array(list(sent), int))
        self._solve_landmarks()
        self._coord(np.flatnonzero(~self._placed))
        self._solve(stages.REFIT)
        self._describe()

    def _factor(self, hosts: Ints) -> None:
        for host in hosts.tolist():
            self._vectors[host] = self._evidence(host).factor()

    def _describe(self) -> None:
        """Make every position twice: the second time, hosts borrow from the first."""
        evidence = {host: self._evidence(host) for host in np.flatnonzero(self._placed).tolist()}
        self.positions = {}
        for _ in range(1 if self._model == "rnc" else 2):
            self.positions = {
                host: own.position(
                    self._epoch, self._coords[host], self._vectors[host], self._neighbours(host)
                )
                for host, own in evidence.items()
            }

    def _neighbours(self, host: int) -> list[Neighbour]:
        sent = self._sent[host]
        heard = [peer for peer in sent if sent[peer] > 0 and peer in self.positions]
        nearest = sorted(heard, key=sent.__getitem__)[: correction.NEIGHBOURS]
        return [Neighbour(self.positions[peer], sent[peer]) for peer in nearest]

    def _peers(self, host: int) -> list[int]:
        """The placed hosts that it has an RTT to: its references, then its latest inbound peers."""
        heard = [peer for peer, rtt_ms in self._sent[host].items() if rtt_ms > 0]
        peers = np.array(list(dict.fromkeys([*heard, *reversed(self._told[host])])), int)
        placed: list[int] = peers[self._placed[peers]].tolist()
        return placed[: max(MAX_MEASURED, self._budget)]

    def _evidence(self, host: int) -> Evidence:
        peers = self._peers(host)
        out_ms, in_ms = (
            np.array([links[host].get(peer, np.nan) for peer in peers])
            for links in (self._sent, self._told)
        )
        return Evidence(self._coords[peers], self._vectors[peers], out_ms, in_ms)

    def _batches(self, hosts: Ints) -> list[tuple[Ints, Ints, Floats, Floats]]:
        """Hosts, with their peers, RTTs and weights padded to one length."""
        shape = len(hosts), max(MAX_MEASURED, self._budget)
        peers, rtt_ms, weight = np.zeros(shape, int), np.ones(shape), np.zeros(shape)
        for row, host in enumerate(hosts.tolist()):
            own = self._peers(host)
            peers[row, : len(own)], weight[row, : len(own)] = own, 1
            rtt_ms[row, : len(own)] = self._evidence(host).rtt_ms
        blocks = [slice(first, first + BATCH) for first in range(0, len(hosts), BATCH)]
        return [(hosts[rows], peers[rows], rtt_ms[rows], weight[rows]) for rows in blocks]
