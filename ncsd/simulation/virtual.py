"""A fleet of real positioners in virtual time, driven as the daemon drives them."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ncsd.limits import DEFAULT_SWEEP, landmarks_for
from ncsd.node.fleet.sweep_sync import SweepSync
from ncsd.positioning import ModelName, Position, Predictions
from ncsd.positioning.host.beacon import is_note
from ncsd.positioning.host.positioner import Positioner
from ncsd.probing.prober import PROBE_TIMEOUT_S
from ncsd.server import ServerSettings
from ncsd.service.distances import AnswerTable
from ncsd.simulation.network import predictions_among
from ncsd.simulation.scoring import Score, score
from ncsd.simulation.virtual_server import VirtualServer
from ncsd.simulation.worlds import World
from ncsd.solvers.arrays import Bools

# Time moves in steps, at the pace at which a host probes while it is not settled.
STEPS_PER_S = 20
# The spans between heartbeats: usually, and at least. The server does its rounds at the second.
HEARTBEAT_STEPS = 5 * STEPS_PER_S, STEPS_PER_S // 2


@dataclass(slots=True, eq=False)
class _Node:
    row: int
    name: str
    positioner: Positioner
    sync: SweepSync
    beat_at: int = -HEARTBEAT_STEPS[0]
    published: bool = True
    assigned: bytes | None = None


class VirtualFleet:
    """Hosts, their network, and a server's own decisions. Host ``i`` is named ``str(i)``.

    In one tick each host sends one probe, or ``hurry`` probes while it is not settled: at 20, a
    tick is a second of a real fleet. ``sent`` and ``received`` count each host's. ``probed`` is
    true where the row's host had the column's as a reference, so that the model may have seen the
    pair.
    """

    def __init__(
        self,
        world: World,
        *,
        seed: int = 0,
        model: ModelName = "auto",
        beacons: bool = True,
        hurry: int = 1,
        references: int = 32,
        sweep: float = DEFAULT_SWEEP,
        max_pairs: int = ServerSettings.max_pairs,
    ) -> None:
        self.world = world
        self.hosts: dict[int, Positioner] = {}
        self.published: dict[int, Position] = {}
        self.probed: Bools = np.zeros(world.rtt_ms.shape, bool)
        self.sent, self.received = [0] * len(world.rtt_ms), [0] * len(world.rtt_ms)
        self.counts: Counter[str] = Counter()
        self._rng = np.random.default_rng(seed)
        self._model, self._beacons, self._hurry = model, beacons, hurry
        self._references, self._sweep = references, sweep
        self._step = 0
        self._nodes: dict[int, _Node] = {}
        self._turns: defaultdict[int, list[_Node]] = defaultdict(list)
        self._losses: defaultdict[int, list[tuple[_Node, str]]] = defaultdict(list)
        self._side: set[int] = set()
        settings = ServerSettings(
            model=model, landmark_count=landmarks_for(references), max_pairs=max_pairs
        )
        self.server = VirtualServer(settings, self.now_s, self._rng)

    def now_s(self) -> float:
        return self._step / STEPS_PER_S

    @property
    def ticks(self) -> int:
        return self._step // self._hurry

    @property
    def epoch(self) -> int | None:
        return self.server.registry.plan.epoch

    def start(
        self, *hosts: int, kind: Callable[..., Positioner] = Positioner, **options: object
    ) -> None:
        usual = {"model": self._model, "references": self._references, "sweep": self._sweep}
        for host in hosts:
            name, rng = str(host), self._rng.spawn(1)[0]
            positioner = self.hosts[host] = kind(name, rng=rng, clock=self.now_s, **usual | options)
            node = self._nodes[host] = _Node(host, name, positioner, SweepSync(positioner))
            self._turns[self._step].append(node)
            self.server.publish(name, positioner, self.world.tags[host])

    def kill(self, *hosts: int) -> None:
        """Stop hosts without notice. The server goes on offering them until ``expire``."""
        for host in hosts:
            del self.hosts[host], self._nodes[host]

    def expire(self) -> None:
        """End the leases of the stopped hosts."""
        for gone in set(map(int, self.server.records)) - set(self.hosts):
            self.server.registry.remove(str(gone), silent=True)
            self.published.pop(gone, None)
            for positioner in self.hosts.values():
                positioner.forget(str(gone))

    def partition(self, side: Sequence[int]) -> None:
        """Cut these hosts off from all others, but not from the server. No hosts heals it."""
        self._side = set(side)

    def run(self, ticks: int) -> None:
        for _ in range(ticks * self._hurry):
            if self._step % HEARTBEAT_STEPS[1] == 0:
                epoch = self.epoch
                self.server.tend()
                self.counts["epochs"] += self.epoch != epoch
            for node, name in self._losses.pop(self._step, ()):
                node.positioner.probed(name, None, None)
            for node in self._turns.pop(self._step, ()):
                if self._nodes.get(node.row) is node:
                    self._turn(node)
                    self._turns[
                        self._step + (self._hurry if node.positioner.settled else 1)
                    ].append(node)
            self._step += 1

    def predictions(self) -> Predictions:
        """What the model predicts, as [from, to]; NaN for a host with no position."""
        return predictions_among(self.published, range(len(self.probed)), self._model)

    def answers(self, hosts: Sequence[int], *, predicted: bool = False) -> AnswerTable:
        """What the server would answer among these hosts."""
        return self.server.table([str(host) for host in hosts], predicted=predicted)

    def score(self, hosts: Sequence[int] | None = None) -> Score:
        """The model among these hosts, or all that run, on the pairs that it never saw."""
        hosts = list(self.hosts) if hosts is None else hosts
        block = np.ix_(hosts, hosts)
        rtt_ms, low_ms, high_ms, *_ = self.answers(hosts, predicted=True)
        true_ms, probed = self.world.rtt_ms[block], self.probed[block]
        return score(true_ms, rtt_ms, probed, low_ms=low_ms, high_ms=high_ms)

    def unreachable(self) -> int:
        """How many pairs of running hosts are answered as unreachable, that have an RTT."""
        hosts = list(self.hosts)
        true_ms = self.world.rtt_ms[np.ix_(hosts, hosts)]
        return int((np.isinf(self.answers(hosts).rtt_ms) & (true_ms > 0) & (true_ms.T > 0)).sum())

    def error_of(self, host: int) -> float:
        """The median relative error from one host to those that it is not linked with."""
        own, records = self.server.records[str(host)], self.server.records.items()
        others = [
            int(n) for n, r in records if not (r is own or own.link_to(n) or r.link_to(own.name))
        ]
        predicted = self.predictions().rtt_ms[host, others]
        return float(np.nanmedian(np.abs(predicted / self.world.rtt_ms[host, others] - 1)))

    def _turn(self, node: _Node) -> None:
        positioner, waited = node.positioner, self._step - node.beat_at
        if waited >= HEARTBEAT_STEPS[1] and (
            waited >= HEARTBEAT_STEPS[0]
            or node.published
            or self.server.forming
            or node.sync.is_due
        ):
            self._heartbeat(node)
        self._fetch(node)
        if (name := positioner.next_peer()) is not None:
            self._probe(node, name)
        if solve := positioner.plan():
            positioner.apply(solve.run())
        if positioner.should_publish():
            self.counts["publishes"] += 1
            node.published = True
            if position := self.server.publish(node.name, positioner, self.world.tags[node.row]):
                self.published[node.row] = position

    def _heartbeat(self, node: _Node) -> None:
        node.beat_at, node.published, plan = self._step, False, self.server.registry.plan
        report = node.sync.report(self.now_s())
        self.counts["news_bytes"] += len(report.news)
        node.sync.follow(self.server.renew(node.name, report))
        before, node.assigned = node.assigned, plan.assigned.get(node.name)
        fresh = node.assigned if node.assigned is not before else None
        others = plan.members if node.name in plan.members else ()
        node.positioner.follow(plan.epoch, others, Position.from_bytes(fresh) if fresh else None)

    def _fetch(self, node: _Node) -> None:
        positioner = node.positioner
        for name in positioner.outdated():
            self.counts["fetched"] += 1
            if position := self.published.get(int(name)):
                positioner.learn(name, position)
        if not self.server.forming and any(needs := positioner.needs()):
            self.counts["fetched"] += self.server.offer(node.name, positioner, needs)

    def _probe(self, node: _Node, name: str) -> None:
        host, target, beacon = node.row, int(name), node.positioner.beacon(name)
        self.counts["probes"] += 1
        self.sent[host] += 1
        if not is_note(beacon):
            self.probed[host, target] = True
        joined = (host in self._side) == (target in self._side)
        reflector = self.hosts.get(target) if joined else None
        if not reflector or (rtt_ms := self.world.sample(host, target, self._rng)) is None:
            self._losses[self._step + round(PROBE_TIMEOUT_S * self._hurry)].append((node, name))
            return
        self.received[target] += 1
        reply = None
        if self._beacons:
            reply = reflector.reply(node.name, beacon)
            reflector.was_probed(node.name, beacon)
        node.positioner.probed(name, rtt_ms, reply)
