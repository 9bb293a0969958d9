"""A fleet of real positioners in virtual time, driven as the daemon drives them."""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from ncsd.positioning import ModelName, Position, Predictions, predict_matrix
from ncsd.positioning.geometry import straight_ms
from ncsd.positioning.landmarks import MAX_LANDMARKS, solve_landmarks
from ncsd.positioning.limits import PLACE_SIZE
from ncsd.positioning.position import place_of
from ncsd.positioning.positioner import Positioner
from ncsd.simulation.scoring import Score, score
from ncsd.simulation.worlds import World
from ncsd.solvers.arrays import Bools

HEARTBEAT_TICKS = 10
# Near candidates are those predicted nearest among this many that are geometrically nearest.
SHORTLIST = 24
# How long the server holds other hosts back for landmarks that have no position.
LANDMARK_PATIENCE_TICKS = 200


class VirtualFleet:
    """Hosts, their network and their server. Host ``i`` is named ``str(i)``.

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
        self.landmarks: list[int] = []
        self.epoch: int | None = None
        self.probed: Bools = np.zeros(world.rtt_ms.shape, bool)
        self.counts: Counter[str] = Counter()
        self.ticks = 0
        self._rng = np.random.default_rng(seed)
        self._model, self._beacons, self._hurry = model, beacons, hurry
        self._links: dict[int, dict[str, float | None]] = {}
        self._assigned: dict[int, Position] = {}
        self._draws: Counter[int] = Counter()
        self._side: set[int] = set()
        self._unsolved = self._open = False

    def start(self, *hosts: int, kind: Callable[..., Positioner] = Positioner) -> None:
        for host in hosts:
            self.hosts[host] = kind(str(host), rng=self._rng.spawn(1)[0], model=self._model)
        self._appoint()

    def kill(self, *hosts: int) -> None:
        """Stop hosts without notice. The server goes on offering them until ``expire``."""
        for host in hosts:
            del self.hosts[host]

    def expire(self) -> None:
        """End the leases of the stopped hosts."""
        for gone in {*self.published, *self.landmarks} - set(self.hosts):
            self.published.pop(gone, None)
            for positioner in self.hosts.values():
                positioner.forget(str(gone))
        self.landmarks = [host for host in self.landmarks if host in self.hosts]
        self._appoint()

    def partition(self, side: Sequence[int]) -> None:
        """Cut these hosts off from all others, but not from the server. No hosts heals it."""
        self._side = set(side)

    def run(self, ticks: int) -> None:
        for _ in range(ticks):
            if self.ticks % HEARTBEAT_TICKS == 0:
                self._heartbeat()
            for host, positioner in self.hosts.items():
                for _ in range(1 if positioner.settled else self._hurry):
                    self._step(host, positioner)
            self.ticks += 1

    def predictions(self) -> Predictions:
        """What the server would predict, as [from, to]; NaN for a host with no position."""
        hosts = list(self.published)
        positions = list(self.published.values())
        full = np.full((3, *self.probed.shape), np.nan)
        for whole, part in zip(
            full, predict_matrix(positions, positions, self._model), strict=True
        ):
            whole[np.ix_(hosts, hosts)] = part
        return Predictions(*full)

    def score(self, hosts: Sequence[int] | None = None) -> Score:
        """The published predictions among these hosts, or all that run, against the world."""
        hosts = list(self.hosts) if hosts is None else hosts
        block = np.ix_(hosts, hosts)
        rtt_ms, low_ms, high_ms = (part[block] for part in self.predictions())
        true_ms, probed = self.world.rtt_ms[block], self.probed[block]
        return score(true_ms, rtt_ms, probed, low_ms=low_ms, high_ms=high_ms)

    def unreachable(self) -> int:
        """How many links the running hosts have published as unreachable, that have an RTT."""
        dead = [(h, int(to)) for h in self.hosts for to, rtt in self._links[h].items() if not rtt]
        return sum(bool(self.world.rtt_ms[pair] > 0) for pair in dead)

    def error_of(self, host: int) -> float:
        """The median relative error from one host to those that it is not linked with."""
        others = [other for other in self._pool(host) if str(host) not in self._links[other]]
        predicted = predict_matrix([self.published[host]], [self.published[o] for o in others])
        return float(np.nanmedian(np.abs(predicted.rtt_ms / self.world.rtt_ms[host, others] - 1)))

    def _appoint(self) -> None:
        spare = [host for host in self.hosts if host not in self.landmarks]
        if chosen := spare[: MAX_LANDMARKS - len(self.landmarks)]:
            self.landmarks += chosen
            self._unsolved = True

    def _heartbeat(self) -> None:
        if self._unsolved and self.landmarks:
            self._solve()
        self._open |= self.ticks > LANDMARK_PATIENCE_TICKS or all(
            host in self.published for host in self.landmarks
        )
        for host, positioner in self.hosts.items():
            if host in self.landmarks:
                others = [str(other) for other in self.landmarks if other != host]
                positioner.follow(self.epoch, others, self._assigned.pop(host, None))
            else:
                positioner.follow(self.epoch if self._open else None, [], None)

    def _solve(self) -> None:
        self._unsolved = False
        rows = [self._links.get(host, {}) for host in self.landmarks]
        rtt_ms = np.array([[row.get(str(to)) for to in self.landmarks] for row in rows], float)
        previous = [self.published.get(host) for host in self.landmarks]
        solved = solve_landmarks(rtt_ms, previous, epoch=self.epoch, rng=self._rng)
        for host, position in zip(self.landmarks, solved, strict=True):
            if position:
                self.counts["epochs"] += position.epoch != self.epoch
                self._assigned[host], self.epoch = position, position.epoch

    def _step(self, host: int, positioner: Positioner) -> None:
        self._fetch(host, positioner)
        if (name := positioner.next_target()) is not None:
            self._probe(host, positioner, name)
        if job := positioner.plan():
            positioner.apply(job.run())
        if positioner.should_publish():
            self._publish(host, positioner)

    def _fetch(self, host: int, positioner: Positioner) -> None:
        for name in positioner.outdated():
            self.counts["fetched"] += 1
            if position := self.published.get(int(name)):
                positioner.learn(name, position)
        needs = positioner.needs()
        if needs.random:
            pool = self._pool(host)
            load = np.array([self._draws[other] for other in pool]) + 8 * self._rng.random(
                len(pool)
            )
            drawn = [pool[index] for index in np.argsort(load)[: needs.random]]
            self._draws.update(drawn)
            positioner.offer("random", self._candidates(drawn))
        if needs.near and positioner.position:
            pool = self._pool(host)
            positions = [self.published[other] for other in pool]
            places = np.array([place_of(p) for p in positions]).reshape(-1, PLACE_SIZE)
            short = np.argsort(straight_ms(place_of(positioner.position), places))[:SHORTLIST]
            shortlist = [positions[index] for index in short]
            rtt_ms = predict_matrix([positioner.position], shortlist, self._model).rtt_ms[0]
            nearest = [pool[index] for index in short[np.argsort(rtt_ms)[: needs.near]]]
            positioner.offer("near", self._candidates(nearest))

    def _pool(self, host: int) -> list[int]:
        taken = {host, *map(int, self.hosts[host].targets)}
        return [h for h, p in self.published.items() if h not in taken and p.epoch == self.epoch]

    def _candidates(self, hosts: list[int]) -> list[tuple[str, Position]]:
        self.counts["fetched"] += len(hosts)
        return [(str(host), self.published[host]) for host in hosts]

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
        links = {link.name: link.rtt_ms for link in positioner.links()}
        self._unsolved |= host in self.landmarks and links != self._links.get(host)
        self._links[host] = links
        positioner.mark_published()
