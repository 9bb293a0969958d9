"""A fleet of real positioners in virtual time, driven as the daemon drives them."""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from ncsd.limits import DrawKind
from ncsd.positioning import ModelName, Position, Predictions
from ncsd.positioning.host.peer import Link
from ncsd.positioning.host.positioner import Positioner
from ncsd.server import ServerSettings
from ncsd.server.draws import Draws
from ncsd.server.landmarks import Landmarks
from ncsd.server.registry import Registry
from ncsd.server.stores.base import Store
from ncsd.service.records import Record, columns_of
from ncsd.simulation.network import predictions_among
from ncsd.simulation.scoring import Score, score
from ncsd.simulation.worlds import World
from ncsd.solvers.arrays import Bools
from ncsd.wire.codec import checked
from ncsd.wire.fleet import KEY_BYTES, Draw, HostRecord

# A host that is not settled probes this often, and the server tends its landmarks this often.
HURRIED_PER_S = 20
HEARTBEAT_S = 0.5


class VirtualFleet:
    """Hosts, their network, and a server's own decisions. Host ``i`` is named ``str(i)``.

    In one tick each host sends one probe, or ``hurry`` probes while it is not settled.
    """

    def __init__(
        self,
        world: World,
        *,
        seed: int = 0,
        model: ModelName = "auto",
        beacons: bool = True,
        hurry: int = 1,
    ) -> None:
        self.world = world
        self.hosts: dict[int, Positioner] = {}
        self.published: dict[int, Position] = {}
        self.probed: Bools = np.zeros(world.rtt_ms.shape, bool)
        self.counts: Counter[str] = Counter()
        self.ticks = 0
        self._rng = np.random.default_rng(seed)
        self._model, self._beacons, self._hurry = model, beacons, hurry
        self._assigned: dict[int, bytes | None] = {}
        self._side: set[int] = set()
        self._forming = True
        self._registry = Registry(
            ServerSettings(model=model), Store(), lambda: self.ticks * hurry / HURRIED_PER_S
        )
        self._landmarks = Landmarks(self._registry, self._rng)
        self._draws = Draws(self._registry, self._rng)
        self._records = self._registry.directory.records

    @property
    def epoch(self) -> int | None:
        return self._registry.plan.epoch

    def start(self, *hosts: int, kind: Callable[..., Positioner] = Positioner) -> None:
        for host in hosts:
            self.hosts[host] = kind(str(host), rng=self._rng.spawn(1)[0], model=self._model)
            self._register(host, None, [])

    def kill(self, *hosts: int) -> None:
        """Stop hosts without notice. The server goes on offering them until ``expire``."""
        for host in hosts:
            del self.hosts[host]

    def expire(self) -> None:
        """End the leases of the stopped hosts."""
        for gone in set(map(int, self._registry.members)) - set(self.hosts):
            self._registry.remove(str(gone))
            self.published.pop(gone, None)
            for positioner in self.hosts.values():
                positioner.forget(str(gone))

    def partition(self, side: Sequence[int]) -> None:
        """Cut these hosts off from all others, but not from the server. No hosts heals it."""
        self._side = set(side)

    def run(self, ticks: int) -> None:
        for _ in range(ticks):
            if self.ticks * self._hurry % (HEARTBEAT_S * HURRIED_PER_S) < self._hurry:
                self._heartbeat()
            for host, positioner in self.hosts.items():
                for _ in range(1 if positioner.settled else self._hurry):
                    self._step(host, positioner)
            self.ticks += 1

    def predictions(self) -> Predictions:
        """What the server would predict, as [from, to]; NaN for a host with no position."""
        return predictions_among(self.published, range(len(self.probed)), self._model)

    def score(self, hosts: Sequence[int] | None = None) -> Score:
        """The published predictions among these hosts, or all that run, against the world."""
        hosts = list(self.hosts) if hosts is None else hosts
        block = np.ix_(hosts, hosts)
        rtt_ms, low_ms, high_ms = (part[block] for part in self.predictions())
        true_ms, probed = self.world.rtt_ms[block], self.probed[block]
        return score(true_ms, rtt_ms, probed, low_ms=low_ms, high_ms=high_ms)

    def unreachable(self) -> int:
        """How many links the running hosts have published as unreachable, that have an RTT."""
        links = ((h, link) for h in self.hosts for link in self._records[str(h)].links())
        return sum(not k.rtt_ms and self.world.rtt_ms[h, int(k.name)] > 0 for h, k in links)

    def error_of(self, host: int) -> float:
        """The median relative error from one host to those that it is not linked with."""
        own, records = self._records[str(host)], self._records.items()
        others = [
            int(n) for n, r in records if not (r is own or own.link_to(n) or r.link_to(own.name))
        ]
        predicted = self.predictions().rtt_ms[host, others]
        return float(np.nanmedian(np.abs(predicted / self.world.rtt_ms[host, others] - 1)))

    def _heartbeat(self) -> None:
        registry = self._registry
        if solve := self._landmarks.tend():
            epoch = self.epoch
            self._landmarks.adopt(solve())
            self.counts["epochs"] += self.epoch != epoch
        self._forming = self._landmarks.forming
        for host, positioner in self.hosts.items():
            self._records[str(host)].confirmed_at = registry.clock()
            others = registry.plan.members if str(host) in registry.plan.members else ()
            data = registry.plan.assigned.get(str(host))
            news = data is not self._assigned.get(host)
            self._assigned[host] = data
            positioner.follow(
                self.epoch, others, Position.from_bytes(data) if data and news else None
            )

    def _step(self, host: int, positioner: Positioner) -> None:
        self._fetch(host, positioner)
        if (name := positioner.next_peer()) is not None:
            self._probe(host, positioner, name)
        if solve := positioner.plan():
            positioner.apply(solve.run())
        if positioner.should_publish():
            self._publish(host, positioner)

    def _fetch(self, host: int, positioner: Positioner) -> None:
        for name in positioner.outdated():
            self.counts["fetched"] += 1
            if position := self.published.get(int(name)):
                positioner.learn(name, position)
        random, near = (0, 0) if self._forming else positioner.needs()
        if random or near:
            kind: DrawKind = "random" if random else "near"
            own = positioner.position.to_bytes() if near and positioner.position else None
            asked = {"name": str(host), "key": bytes(KEY_BYTES), "exclude": positioner.peers}
            drawn = self._draws.draw(
                checked(Draw, asked | {"kind": kind, "count": random or near, "position": own})
            )
            self.counts["fetched"] += len(drawn or ())
            if drawn is not None:
                positioner.offer(kind, [(r.name, r.position) for r in drawn if r.position])

    def _probe(self, host: int, positioner: Positioner, name: str) -> None:
        target = int(name)
        self.counts["probes"] += 1
        self.probed[host, target] = True
        joined = (host in self._side) == (target in self._side)
        reflector = self.hosts.get(target) if joined else None
        rtt_ms = self.world.sample(host, target, self._rng) if reflector else None
        reply = None
        if reflector and rtt_ms is not None and self._beacons:
            reflector.was_probed(str(host), positioner.beacon(name))
            reply = reflector.beacon(str(host))
        positioner.probed(name, rtt_ms, reply)

    def _publish(self, host: int, positioner: Positioner) -> None:
        self.counts["publishes"] += 1
        if positioner.position:
            self.published[host] = Position.from_bytes(positioner.position.to_bytes())
        self._register(host, self.published.get(host), positioner.links())
        positioner.mark_published()

    def _register(self, host: int, position: Position | None, links: list[Link]) -> None:
        record = Record(HostRecord(name=str(host), address="127.0.0.1:9", links=columns_of(links)))
        record.position, record.confirmed_at = position, self._registry.clock()
        self._registry.put(record, b"")
