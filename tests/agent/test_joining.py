"""One agent's join, with peers that do not behave."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ncsd.agent.beacon import Beacon
from ncsd.mesh.identity import hashed
from ncsd.mesh.sample import Sample, Status
from ncsd.positioning import Position, predict
from ncsd.simulation.worlds import synthetic_world
from tests.cores import Host, agent_of, order

RTT_MS = synthetic_world(45, seed=3).rtt_ms[44]


def true_ms(name):
    return RTT_MS[int(name)]


class Joiner(Host):
    """Host 44 among the other 44, which stand still. A join takes it under 40 s."""

    def __init__(self, positions, rtt_ms=true_ms, **options):
        super().__init__(rtt_ms, name="44", sweep=0.0, **options)
        self.others = {str(host): position for host, position in enumerate(positions[:44])}
        self.agent.follow(positions[0].epoch, [], None, 0.0)
        self.fetched, self.positions, self.beacon = 0, set(), None

    def act(self, step):
        for kind, count in zip(["random", "near"], step.needs, strict=True):
            free = [name for name in self.others if name not in self.agent.references.held]
            drawn = sorted(free, key=true_ms if kind == "near" else hashed)[:count]
            self.fetched += len(drawn)
            if count:
                self.agent.offer(kind, [(order(n), self.others[n]) for n in drawn], self.now)
        self.fetched += len(step.outdated)
        super().act(step)
        self.positions.add(self.agent.position)

    def answer(self, name, rtt_ms):
        return super().answer(name, rtt_ms)._replace(beacon=self.beacon)

    def references(self):
        return self.agent.references.measured()

    def error(self):
        found = [predict(self.agent.position, other).rtt_ms for other in self.others.values()]
        return np.median(np.abs(found / RTT_MS[:44] - 1))


@pytest.mark.parametrize("model", ["auto", "rnc"])
def test_a_join(positions, model):
    host = Joiner(positions, model=model).run(3)
    assert host.error() < 0.1
    assert not host.agent.schedule.resting
    host.run(37)
    assert host.agent.schedule.resting
    assert host.error() < 0.04
    assert len(host.positions) <= 10
    assert len(host.references()) == 32
    audit = host.measurer.audits.summary()
    assert audit.samples >= len(audit.recent) == 8


def test_an_audit_reports_the_error_of_the_prediction_made_before(positions):
    host = Joiner(positions).run(40)
    held = host.references()
    host.rtt_ms = lambda name: true_ms(name) * (1 if name in held else 2)
    errors, inside = zip(*host.run(500).measurer.audits.recent(), strict=True)
    assert errors == pytest.approx([0.5] * 8, abs=0.1)
    assert not any(inside)


def test_a_nearer_host_that_comes_later_is_taken(positions):
    host, nearest = Joiner(positions), str(RTT_MS[:44].argmin())
    late = host.others.pop(nearest)
    host.run(40).others[nearest] = late
    assert nearest in host.run(700).references()
    assert len(host.references()) == 32


def test_dead_references_are_replaced_listed_and_retried(positions):
    host = Joiner(positions).run(40)
    dead = set(list(host.references())[:5])
    host.rtt_ms = lambda name: None if name in dead else true_ms(name)
    assert {name for name, ms in host.run(200).references().items() if ms is None} == dead
    assert len(host.references()) == 37
    host.agent.forget(gone := dead.pop())
    assert gone not in host.measurer.peers
    host.rtt_ms = true_ms
    assert len(host.run(200).references()) == 32
    assert all(host.references().values())


@pytest.mark.parametrize("rtt_ms", [None, -1, np.nan, np.inf])
def test_a_host_that_reaches_nobody_calms_down(positions, rtt_ms):
    host = Joiner(positions, lambda _: rtt_ms).run(1000)
    assert host.agent.position is None
    assert 0 < len(host.references()) <= 64
    before = host.fetched
    probes = len(host.run(3000).probed(since=1000))
    assert host.fetched - before < probes / 15
    assert len(host.probes) <= 1500 + 2 * 4000
    host.rtt_ms = true_ms
    assert host.run(300).error() < 0.1


def test_a_host_whose_rtts_never_rest_sends_twice_its_rate_at_most(positions):
    host = Joiner(positions)
    host.rtt_ms = lambda name: true_ms(name) * (1 + 2 * (host.now // 100 % 2))
    assert len(host.run(3000).probes) <= 1500 + 2 * 3000


def test_a_solve_from_before_a_new_epoch_is_disowned(positions):
    host = Joiner(positions).run(5)
    agent, solves = host.agent, []
    agent.apply, apply = solves.append, agent.apply
    while not (solves and solves[-1].solve.closes):
        host.run(0.01)
    before = agent.position
    agent.follow(before.epoch + 1, [], None, host.now)
    apply(solves[-1])
    assert agent.position is before
    agent.offer("random", [(order("1"), positions[1])], host.now)
    assert not agent.references.held


@pytest.mark.filterwarnings("error")
@settings(max_examples=25)
@given(st.integers(0, 117), st.binary(min_size=1, max_size=117))
def test_garbage_in_beacons_harms_nothing(positions, at, junk):
    host = Joiner(positions).run(2)
    sound = host.agent.exchange.probe(next(iter(host.references())), host.now)
    assert Beacon.read(sound).sketch
    bent = (sound[:at] + junk + sound[at + len(junk) :])[: len(sound)]
    for name in ["stranger", "", "3"]:
        host.agent.reflect(name, bent, host.now)
        host.agent.reflect(name, junk, host.now)
    host.agent.take(Sample("unknown", host.now, Status.ANSWERED, 1.0, beacon=bent), host.now)
    host.beacon = bent
    host.run(0.15).beacon = None
    host.run(3)
    assert Position.from_bytes(host.agent.position.to_bytes())
    assert host.error() < 0.15


def exchange(a, b):
    """One probe from a to b, and whether a's whole sketch rode on it."""
    sent = a.exchange.probe("b", 1.0)
    reply = b.reflect("a", sent, 1.0)
    assert len(reply) <= len(sent)
    a.take(Sample("b", 1.0, Status.ANSWERED, 10.0, beacon=reply), 1.0)
    return Beacon.read(sent).sketch is not None


def test_a_sketch_rides_on_a_probe_only_when_the_other_end_lacks_it(positions):
    a, b = agent_of("a", restored=positions[0]), agent_of("b", restored=positions[1])
    a.follow(positions[0].epoch, [order("b")], None, 0.0)
    assert [exchange(a, b) for _ in range(5)] == [True, True, False, False, False]
    restarted = agent_of("b", restored=positions[1])
    assert [exchange(a, restarted) for _ in range(3)] == [False, True, False]
    assert list(restarted.references.callers) == ["a"]
    refitted = agent_of("b", restored=positions[2])
    assert [exchange(a, refitted) for _ in range(4)] == [False, True, True, False]
