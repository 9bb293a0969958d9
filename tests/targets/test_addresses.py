"""A target whose name has several addresses, in virtual time. The nodes are only reports."""

import socket

import pytest

from ncsd.server import ServerSettings
from ncsd.server.registry import Registry
from ncsd.server.targets.keeper import TargetKeeper
from ncsd.server.watch.journal import Journal
from ncsd.simulation.evaluator import evaluate
from ncsd.simulation.worlds import synthetic_world
from ncsd.store.base import LandmarkPlan, Store
from ncsd.wire.targets import TargetRequest
from tests.records import enrol
from tests.targets.reports import duty_report

NODES, BEAT_S = 12, 5
RTT_MS = synthetic_world(NODES + 1, seed=2).rtt_ms
FIRST, SECOND, THIRD, OUTSIDE = "127.0.0.2", "127.0.0.3", "::1", "127.0.1.1"


@pytest.fixture(scope="module")
def positions():
    return evaluate(RTT_MS[:NODES, :NODES]).fleet.positions


class Fleet:
    """Its nodes have no IPv6. ``alive`` are the addresses that answer."""

    def __init__(self, positions):
        self.now, self.alive, self.servers, self._positions = 0.0, {FIRST, SECOND}, [], positions
        self._orders, self._losses = dict.fromkeys(range(NODES), ()), {}
        self._answered = set()

    async def start_server(self):
        settings = ServerSettings(target_networks=("127.0.0.0/24", "::1/128"))
        registry = Registry(settings, Store(), lambda: self.now)
        registry.plan = LandmarkPlan(epoch=self._positions[0].epoch)
        for node, position in self._positions.items():
            enrol(registry, str(node), position=position.to_bytes())
        keeper = TargetKeeper(registry, Store(), Journal(), None)
        await keeper.add("db", TargetRequest(address="db.test"))
        self.servers.append((registry, keeper))

    async def run(self, seconds):
        """What each server said of the target after each round of heartbeats."""
        seen = []
        for _ in range(seconds // BEAT_S):
            self.now += BEAT_S
            for node in range(NODES):
                self._beat(node)
            for registry, keeper in self.servers:
                await keeper.review(keeper.tracked["db"])
                record = registry.directory.records["db"]
                seen.append((keeper.tracked["db"].ip, registry.memory.is_silent(record)))
        return seen

    def _beat(self, node):
        report = duty_report({duty: self._outcome(node, duty) for duty in self._orders[node]})
        for registry, _ in self.servers:
            registry.renew(str(node), report)
        _, own = self.servers[node % len(self.servers)]
        self._orders[node] = own.crews.orders(str(node), report.targets).duties
        # A node forgets a target that it is no longer told to probe.
        for ip in {FIRST, SECOND} - {duty.ip for duty in self._orders[node]}:
            self._losses.pop((node, ip), None)
            self._answered.discard((node, ip))

    def _outcome(self, node, duty):
        key = node, duty.ip
        lost = self._losses[key] = 0 if duty.ip in self.alive else self._losses.get(key, 0) + 1
        if not lost:
            self._answered.add(key)
        return RTT_MS[node, NODES] if key in self._answered else None, lost


@pytest.fixture
async def fleet(positions, monkeypatch):
    real = socket.getaddrinfo

    def look_up(_host, *rest, **options):
        found = THIRD, OUTSIDE, SECOND, FIRST
        return [entry for ip in found for entry in real(ip, *rest, **options)]

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    await (made := Fleet(positions)).start_server()
    assert set(await made.run(60)) == {(FIRST, False)}
    return made


async def test_it_moves_to_an_address_that_answers_and_stays_there(fleet):
    fleet.alive = {SECOND}
    assert (await fleet.run(40))[-1] == (SECOND, False)
    fleet.alive = {FIRST, SECOND}
    assert set(await fleet.run(200)) == {(SECOND, False)}
    assert fleet.servers[0][0].directory.records["db"].position


async def test_while_none_answers_it_stays_silent_and_each_is_tried_in_turn(fleet):
    fleet.alive = set()
    await fleet.run(30)
    assert set(await fleet.run(200)) == {(FIRST, True), (SECOND, True), (THIRD, True)}
    fleet.alive = {FIRST}
    assert (await fleet.run(100))[-1] == (FIRST, False)


@pytest.mark.parametrize("recovers", [False, True])
@pytest.mark.parametrize("restart", [False, True])
async def test_a_new_server_takes_the_address_that_the_nodes_probe(fleet, recovers, restart):
    fleet.alive = {SECOND}
    await fleet.run(60)
    fleet.alive |= {FIRST} if recovers else set()
    if restart:
        fleet.servers.clear()
    await fleet.start_server()
    assert set(await fleet.run(100)) == {(SECOND, False)}


async def test_servers_that_chose_apart_come_to_agree(fleet, positions):
    other = Fleet(positions)
    other.alive = {SECOND}
    await other.start_server()
    assert (await other.run(60))[-1] == (SECOND, False)
    # As when a cut between two halves of a fleet ends.
    fleet.servers += other.servers
    other.servers = fleet.servers
    fleet._orders |= {node: other._orders[node] for node in range(1, NODES, 2)}
    other.now = fleet.now = 65
    assert (await fleet.run(10))[-2:] == [(FIRST, False)] * 2
