"""Targets while east is cut from west, on a clock of the test's. The nodes are only reports."""

from contextlib import aclosing
from ipaddress import ip_address

import numpy as np

from ncsd.dns.names import Subject
from ncsd.dns.view import Asker
from ncsd.server import ServerSettings
from ncsd.server.dns import ServerView
from ncsd.server.plans.routes import PlanRoutes
from ncsd.server.queries import ServerQueries
from ncsd.server.registry import Registry
from ncsd.server.targets.keeper import TargetKeeper
from ncsd.server.watch.journal import Journal
from ncsd.server.watch.watcher import Watcher
from ncsd.service.on_demand import OnDemand
from ncsd.simulation.evaluator import evaluate
from ncsd.store.base import Store
from ncsd.stored.server import LandmarkPlan
from ncsd.wire.answers import NearestQuery
from ncsd.wire.fleet import Report
from ncsd.wire.plans import PlaceRequest
from ncsd.wire.targets import TargetRequest
from tests.records import enrol, samples_of
from tests.targets.reports import ICMP, duty_report

# All stand on a line. The asker is the eastern node that is nearest to the west.
AT_MS = {
    f"{side}{n}": sign * (5 + 10 * n) for side, sign in (("e", 1), ("w", -1)) for n in range(6)
}
NODES, ASKER = list(AT_MS), "e0"
AT_MS |= {"west-db": -8, "east-db": 70}


def rtt_ms(a, b):
    return abs(AT_MS[a] - AT_MS[b]) + 2 * (a != b)


class Fleet:
    """The asker is no prober, so nothing is measured between it and a target."""

    def __init__(self):
        positions = evaluate(np.array([[rtt_ms(a, b) for b in NODES] for a in NODES], float))
        self.now, self._orders, self._losses = 1000.0, dict.fromkeys(NODES, ()), 0
        settings = ServerSettings(target_networks=("127.0.9.0/24",))
        self.registry = registry = Registry(settings, Store(), lambda: self.now)
        self.nodes = {}
        for row, name in enumerate(NODES):
            position, address = positions.fleet.positions[row], f"127.0.1.{row + 1}:9"
            registry.plan = LandmarkPlan(epoch=position.epoch)
            self.nodes[name] = enrol(registry, name, position=position.to_bytes(), address=address)
        self.keeper = TargetKeeper(registry, registry.store, Journal(), None)
        self.watcher = Watcher(registry, Journal(registry.clock), np.random.default_rng(0))

    async def run(self, seconds, *, cut):
        for _ in range(seconds // 5):
            self.now += 5
            self._losses = (self._losses + 1) * cut
            for name in NODES:
                self._beat(name)
            for tracked in self.keeper.tracked.values():
                await self.keeper.review(tracked)
            self.watcher.tend()()
            self.watcher.adopt(leading=True)

    def _beat(self, name):
        def lost(other):
            return self._losses * (other.name[0] != name[0])

        found = {duty: (rtt_ms(name, duty.name), lost(duty)) for duty in self._orders[name]}
        report = duty_report(found, able=ICMP * (name != ASKER))
        others = [(node, lost(node)) for node in self.nodes.values() if node.name != name]
        self.registry.renew(name, Report(**samples_of(others)))
        self.registry.renew(name, report)
        self._orders[name] = self.keeper.crews.orders(name, report.targets).duties

    async def choices(self):
        """What the asker is given first by DNS, by `nearest` and by `place`."""
        registry, tags = self.registry, ("role=db",)
        queries = ServerQueries(registry, None, None)
        async with aclosing(ServerView(registry, queries, lambda: None)) as view:
            named = await view.look_up(Subject("nearest", *tags), Asker(ip_address("127.0.1.1")))
        nearest = await queries.nearest(NearestQuery(from_=ASKER, tag=tags))
        plans = PlanRoutes(
            registry.directory, registry.memory, OnDemand(registry.memory, None), "auto"
        )
        placed = await plans.place(PlaceRequest(k=1, tag=tags, weights={ASKER: 1}))
        return [named[0].name, nearest.hosts[0].to, *placed.hosts]


async def test_a_target_beyond_a_cut_is_avoided_until_that_heals():
    fleet = Fleet()
    for n, name in enumerate(["west-db", "east-db"], 1):
        await fleet.keeper.add(name, TargetRequest(address=f"127.0.9.{n}", tags=("role=db",)))
    await fleet.run(60, cut=False)
    assert await fleet.choices() == ["west-db"] * 3
    await fleet.run(30, cut=True)
    for _ in range(20):
        assert await fleet.choices() == ["east-db"] * 3
        await fleet.run(10, cut=True)
    await fleet.run(30, cut=False)
    assert await fleet.choices() == ["west-db"] * 3
