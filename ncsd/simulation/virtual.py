"""A fleet in virtual time: the daemon's own core for each host, driven by a heap of events."""

import heapq
import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ncsd.agent.agent import Agent, Step
from ncsd.agent.beacon import is_for_model
from ncsd.limits import DEFAULT_SWEEP, PROBE_TIMEOUT_S, DrawKind, landmarks_for
from ncsd.mesh.identity import Identity
from ncsd.mesh.sample import Sample, Status
from ncsd.mesh.table import Table
from ncsd.mesh.timing import Timing
from ncsd.node.core import Core, least_pause_s
from ncsd.positioning import ModelName, Position, Predictions
from ncsd.server import ServerSettings
from ncsd.service.distances import AnswerTable
from ncsd.simulation.network import predictions_among
from ncsd.simulation.scoring import Score, score
from ncsd.simulation.virtual_server import VirtualServer
from ncsd.simulation.worlds import World
from ncsd.solvers.arrays import Bools
from ncsd.wire.fleet import KEY_BYTES, Credentials, HostRecord

# The most probes that a host sends in a second.
STEPS_PER_S = 20
_SERVER_ROUND_S = 0.5


@dataclass(slots=True, eq=False)
class _Node:
    """Of the events that are queued for a host, only those at these two times still stand."""

    row: int
    core: Core
    step_at: float = math.inf
    beat_at: float = math.inf
    may_beat_at: float = 0.0


class VirtualFleet:
    """Hosts, their network, and a server's own decisions. Host ``i`` is named ``str(i)``.

    In one tick each host sends one probe, or ``hurry`` probes while it hurries: at 20, a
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
        self.hosts: dict[int, Agent] = {}
        self.probed: Bools = np.zeros(world.rtt_ms.shape, bool)
        self.sent, self.received = [0] * len(world.rtt_ms), [0] * len(world.rtt_ms)
        self.counts: Counter[str] = Counter()
        self._rng = np.random.default_rng(seed)
        self._model, self._beacons = model, beacons
        self._references, self._sweep = references, sweep
        tick_s = hurry / STEPS_PER_S
        self._timing = Timing(interval_s=tick_s, timeout_s=PROBE_TIMEOUT_S * tick_s)
        self._now_s, self.ticks = 0.0, 0
        self._nodes: dict[int, _Node] = {}
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._numbers = itertools.count()
        self._side: set[int] = set()
        settings = ServerSettings(
            model=model, landmark_count=landmarks_for(references), max_pairs=max_pairs
        )
        self.server = VirtualServer(settings, self.now_s, self._rng)
        self._at(0.0, self._tend_server)

    def now_s(self) -> float:
        return self._now_s

    @property
    def published(self) -> dict[int, Position]:
        """The positions that the server has."""
        return {int(name): r.position for name, r in self.server.records.items() if r.position}

    @property
    def epoch(self) -> int | None:
        return self.server.registry.plan.epoch

    def start(self, *hosts: int, kind: type[Agent] = Agent, **options: Any) -> None:
        """A host that has run before comes back with its key, and nothing else."""
        usual: dict[str, Any] = {
            "model": self._model,
            "references": self._references,
            "sweep": self._sweep,
        }
        for host in hosts:
            name, key, rng = str(host), bytes(KEY_BYTES), self._rng.spawn(1)[0]
            identity = Identity(name, key, int(rng.integers(2**32)))
            table = Table(self.server.registry.memory.table.wall_s)
            agent = kind(identity, table, self._timing, rng=rng, now=self._now_s, **usual | options)
            record = HostRecord(name=name, address="127.0.0.1:9", tags=self.world.tags[host])
            core = Core(agent, Credentials(name=name, key=key), record, self.now_s)
            node = self._nodes[host] = _Node(host, core)
            self.hosts[host] = agent
            agent.schedule.on_sooner = partial(self._wake, node)
            core.on_due = partial(self._beat_soon, node)
            core.locate([record.address])
            self._wake(node)

    def readdress(self, host: int, address: str) -> None:
        self._nodes[host].core.locate([address])

    def kill(self, *hosts: int) -> None:
        """Stop hosts without notice. The server goes on offering them until ``expire``."""
        for host in hosts:
            del self.hosts[host], self._nodes[host]

    def expire(self) -> None:
        """End the leases of the stopped hosts."""
        for gone in set(map(int, self.server.records)) - set(self.hosts):
            self.server.registry.remove(str(gone), silent=True)

    def partition(self, side: Sequence[int]) -> None:
        """Cut these hosts off from all others, but not from the server. No hosts heals it."""
        self._side = set(side)

    def run(self, ticks: int) -> None:
        self.ticks += ticks
        until, events = self.ticks * self._timing.interval_s, self._events
        while events[0][0] < until:
            self._now_s, _, happen = heapq.heappop(events)
            happen()
        self._now_s = until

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
        """The median relative error from one host to those that the model never saw it with."""
        seen = self.probed[host] | self.probed[:, host]
        others = [other for other in self.hosts if other != host and not seen[other]]
        predicted = self.predictions().rtt_ms[host, others]
        return float(np.nanmedian(np.abs(predicted / self.world.rtt_ms[host, others] - 1)))

    def _at(self, when: float, happen: Callable[[], None]) -> None:
        heapq.heappush(self._events, (max(when, self._now_s), next(self._numbers), happen))

    def _is_running(self, node: _Node) -> bool:
        return self._nodes.get(node.row) is node

    def _tend_server(self) -> None:
        epoch = self.epoch
        self.server.tend()
        self.counts["epochs"] += self.epoch != epoch
        self._at(self._now_s + _SERVER_ROUND_S, self._tend_server)

    def _wake(self, node: _Node) -> None:
        if (when := max(node.core.agent.schedule.wake_at, self._now_s)) < node.step_at:
            node.step_at = when
            self._at(when, partial(self._step, node))

    def _beat_soon(self, node: _Node) -> None:
        self._beat_by(node, max(node.may_beat_at, self._now_s))

    def _beat_by(self, node: _Node, when: float) -> None:
        if when < node.beat_at:
            node.beat_at = when
            self._at(when, partial(self._heartbeat, node))

    def _heartbeat(self, node: _Node) -> None:
        if node.beat_at != self._now_s or not self._is_running(node):
            return
        beat = node.core.heartbeat()
        self.counts["publishes"] += beat.record is not None
        self.counts["news_bytes"] += len(beat.report.rows)
        lease = self.server.heartbeat(beat)
        node.beat_at, node.may_beat_at = math.inf, self._now_s + least_pause_s(lease)
        node.core.follow(lease)
        self._beat_by(node, self._now_s + lease.heartbeat_s * self._rng.uniform(0.75, 1.25))

    def _step(self, node: _Node) -> None:
        if node.step_at != self._now_s or not self._is_running(node):
            return
        core, node.step_at = node.core, -math.inf
        step = core.step(may_draw=not self.server.forming)
        if step.probe:
            self._probe(node, step.probe.name, step.beacon)
        self._fetch(core, step)
        if step.solve:
            core.agent.apply(step.solve.run())
            core.tend()
        node.step_at = math.inf
        self._wake(node)

    def _fetch(self, core: Core, step: Step) -> None:
        for name in step.outdated:
            self.counts["fetched"] += 1
            if (other := self.hosts.get(int(name))) and other.position:
                core.agent.learn(name, other.position)
        kind: DrawKind = "random" if step.needs.random else "near"
        asked = core.draw(kind, max(step.needs)) if any(step.needs) else None
        if asked and (drawn := self.server.draw(asked)) is not None:
            self.counts["fetched"] += len(drawn)
            core.offer(kind, drawn)

    def _probe(self, node: _Node, name: str, beacon: bytes) -> None:
        host, target, now = node.row, int(name), self._now_s
        self.counts["probes"] += 1
        self.sent[host] += 1
        if is_for_model(beacon):
            self.probed[host, target] = True
        joined = (host in self._side) == (target in self._side)
        reflector = self._nodes.get(target) if joined else None
        if not reflector or (rtt_ms := self.world.sample(host, target, self._rng)) is None:
            self._at(now + self._timing.timeout_s, partial(self._lose, node, name, now))
            return
        self.received[target] += 1
        reply = reflector.core.reflect(str(host), beacon) if self._beacons else None
        node.core.take(Sample(name, now, Status.ANSWERED, rtt_ms, beacon=reply))

    def _lose(self, node: _Node, name: str, sent_at: float) -> None:
        if self._is_running(node):
            node.core.take(Sample(name, sent_at, Status.LOST))
