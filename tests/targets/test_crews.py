"""Who probes a target, and what is made of their results. The nodes are only reports."""

import numpy as np
import pytest

from ncsd.positioning.target import is_in_many_places
from ncsd.server import ServerSettings
from ncsd.server.registry import Registry
from ncsd.server.targets.keeper import TargetKeeper
from ncsd.server.targets.routes import TargetRoutes
from ncsd.server.watch.journal import Journal
from ncsd.service.distances import Distances
from ncsd.service.lookalikes import lookalikes
from ncsd.simulation.evaluator import evaluate
from ncsd.simulation.worlds import synthetic_world
from ncsd.store.base import Store
from ncsd.stored.server import LandmarkPlan
from ncsd.wire import duties
from ncsd.wire.problems import NotPositioned
from ncsd.wire.targets import TargetRequest
from tests.records import enrol, rows_of
from tests.targets.reports import ICMP, duty_report

NODES = 60
RTT_MS = synthetic_world(NODES + 10, seed=2).rtt_ms


@pytest.fixture(scope="module")
def positions():
    return evaluate(RTT_MS[:NODES, :NODES]).fleet.positions


class Servers:
    """Each hears every report, and instructs its own share of the nodes."""

    def __init__(self, positions, count=1):
        self.now, self.registries, self.keepers = 0.0, [], []
        self.able = dict.fromkeys(range(NODES), ICMP)
        self.orders = dict.fromkeys(range(NODES), ())
        self.outcome, self.declining = lambda node: (RTT_MS[node, NODES], 0), None
        settings = ServerSettings(target_networks=("127.0.0.0/8",))
        for _ in range(count):
            registry = Registry(settings, Store(), lambda: self.now)
            registry.plan = LandmarkPlan(epoch=positions[0].epoch)
            for node, position in positions.items():
                enrol(registry, str(node), position=position.to_bytes())
            self.registries.append(registry)
            self.keepers.append(TargetKeeper(registry, Store(), Journal(), None))

    async def add(self, name="t", address="127.0.0.2"):
        for keeper in self.keepers:
            await keeper.add(name, TargetRequest(address=address))
        return self.keepers[0].tracked[name].site

    async def beats(self, count):
        for _ in range(count):
            self.now += 5
            for node, able in self.able.items():
                if node == self.declining:
                    report = duty_report({}, able, declined=self.orders[node])
                else:
                    report = duty_report(dict.fromkeys(self.orders[node], self.outcome(node)), able)
                for registry in self.registries:
                    registry.renew(str(node), report)
                own = self.keepers[node % len(self.keepers)]
                self.orders[node] = own.crews.orders(str(node), report.targets).duties
            for registry in self.registries:
                registry.expire()
            for keeper in self.keepers:
                for tracked in keeper.tracked.values():
                    await keeper.surveyor.review(tracked)
            assert sum(1 / d.gap_s for own in self.orders.values() for d in own) <= 2

    @property
    def probers(self):
        return {node for node, own in self.orders.items() if own and node in self.able}


@pytest.mark.parametrize("servers", [1, 3])
async def test_a_crew_is_of_32_able_nodes_and_those_that_go_are_replaced(positions, servers):
    fleet = Servers(positions, servers)
    fleet.able |= dict.fromkeys(range(10), duties.ability("tcp", ipv6=False))
    await fleet.add()
    await fleet.beats(12)
    first = fleet.probers
    assert (len(first), min(first) >= 10) == (32, True)
    assert 10 + RTT_MS[10:NODES, NODES].argmin() in first
    gone, declining, *_ = sorted(first)
    del fleet.able[gone]
    fleet.declining = declining
    await fleet.beats(9)
    assert (len(fleet.probers), first - fleet.probers) == (32, {gone, declining})


@pytest.mark.parametrize("beats_before", [1, 2, 12])
async def test_after_a_pause_of_the_server_the_same_nodes_probe_on(positions, beats_before):
    fleet = Servers(positions)
    fleet.able |= dict.fromkeys(range(8, NODES), 0)  # so that no others can stand in
    await fleet.add()
    await fleet.beats(beats_before)
    (keeper,), (registry,) = fleet.keepers, fleet.registries
    crew = set(map(int, keeper.tracked["t"].site.crew))
    fleet.now += 30
    await keeper.surveyor.review(keeper.tracked["t"])  # before any heartbeat is read
    for _ in range(10):
        assert not list(TargetRoutes(registry, keeper).problems())
        await fleet.beats(1)
        assert crew
        assert crew <= fleet.probers


async def test_targets_at_one_address_share_its_rate_and_spread_over_the_nodes(positions):
    fleet = Servers(positions)
    for name in "abc":
        await fleet.add(name)
    await fleet.beats(12)
    assert sum(map(len, fleet.orders.values())) == 3 * 32
    assert len(fleet.probers) > 45


async def test_an_anycast_address_is_answered_only_from_measurements(positions):
    fleet = Servers(positions)
    fleet.outcome = lambda node: (1 + node % 3, 0)
    site = await fleet.add()
    await fleet.beats(10)
    registry = fleet.registries[0]
    records, distances = registry.directory.records, Distances(registry.memory)
    prober, other = min(fleet.probers), min(set(range(NODES)) - fleet.probers)
    assert site.anycast
    assert (
        await distances.distance(records[str(prober)], records["t"], "auto")
    ).source == "measured"
    with pytest.raises(NotPositioned, match="only measurements"):
        await distances.distance(records[str(other)], records["t"], "auto")


async def test_a_firewall_before_most_probers_is_no_silence(positions):
    fleet = Servers(positions)
    site = await fleet.add()
    fleet.outcome = lambda node: (None, 9) if node % 4 else (RTT_MS[node, NODES], 0)
    await fleet.beats(8)
    assert (site.silent, site.fitted is not None) == (False, True)
    fleet.outcome = lambda node: (None, 9) if node % 4 else (RTT_MS[node, NODES], 3)
    fleet.now += 3 * site.duty.gap_s
    await fleet.beats(1)
    assert site.silent


async def test_the_node_whose_rtts_are_most_like_a_targets_is_found(positions):
    fleet = Servers(positions)
    twin = 7
    fleet.able[twin] = 0
    fleet.outcome = lambda node: (RTT_MS[node, twin], 0)
    await fleet.add()
    await fleet.beats(10)
    memory, records = fleet.registries[0].memory, fleet.registries[0].directory.records
    others = sorted(set(range(NODES)) - fleet.probers)
    for a in fleet.probers:
        memory.take(records[str(a)], rows_of({str(b): RTT_MS[a, b] for b in others}, fleet.now))
    nodes = [records[str(node)] for node in range(NODES)]
    found = lookalikes(records["t"], nodes, records, Distances(memory), "auto")
    assert (found[0].name, len(found)) == (str(twin), len(others))


def test_an_address_of_two_sites_is_mostly_noticed_and_a_single_host_never(positions):
    probers = [positions[node] for node in range(32)]
    others = RTT_MS[:32, 32:]
    assert not any(is_in_many_places(probers, rtt_ms) for rtt_ms in others.T)
    rng = np.random.default_rng(0)
    drawn = (rng.choice(others, 2, replace=False, axis=1).min(axis=1) for _ in range(100))
    assert sum(is_in_many_places(probers, rtt_ms) for rtt_ms in drawn) > 57
