"""One positioner, facing a driver and peers that do not behave."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ncsd.positioning import Position, predict
from ncsd.positioning.host.beacon import BEACON_BYTES
from ncsd.positioning.host.positioner import Positioner
from ncsd.simulation.worlds import synthetic_world

RTT_MS = synthetic_world(45, seed=3).rtt_ms[44]


class Driver:
    """Runs host 44 against the other 44, which stand still and send no beacons."""

    def __init__(self, positions, **options):
        self.others = {str(host): position for host, position in enumerate(positions[:44])}
        self.host = Positioner("44", rng=np.random.default_rng(0), **options)
        self.host.follow(positions[0].epoch, [], None)
        self.fetched = self.publishes = 0

    def run(self, turns, rtt=lambda name: RTT_MS[int(name)], beacon=None):
        host = self.host
        for _ in range(turns):
            for kind, count in zip(["random", "near"], host.needs(), strict=True):
                if count:
                    free = [item for item in self.others.items() if item[0] not in host.peers]
                    if kind == "near":
                        free.sort(key=lambda item: RTT_MS[int(item[0])])
                    self.fetched += len(free[:count])
                    host.offer(kind, free[:count])
            self.fetched += len(host.outdated())
            if name := host.next_peer():
                assert name in host.peers
                host.probed(name, rtt(name), beacon)
            if solve := host.plan():
                host.apply(solve.run())
            if host.should_publish():
                self.publishes += 1
                host.mark_published()
        return self

    def error(self):
        found = [predict(self.host.position, other).rtt_ms for other in self.others.values()]
        return np.median(np.abs(found / RTT_MS[:44] - 1))


@pytest.mark.parametrize("model", ["auto", "rnc"])
def test_a_join(positions, model):
    driver = Driver(positions, model=model).run(40)
    assert driver.error() < 0.1
    assert not driver.host.settled
    driver.run(500)
    assert driver.host.settled
    assert driver.error() < 0.04
    assert driver.publishes <= 10
    assert len(driver.host.links()) == 32
    audit = driver.host.audit()
    assert audit.samples > len(audit.recent) == 8


def test_an_audit_reports_the_error_of_the_prediction_made_before(positions):
    driver = Driver(positions).run(540)
    linked = {link.name for link in driver.host.links()}
    driver.run(500, lambda name: RTT_MS[int(name)] * (1 if name in linked else 2))
    errors, inside = zip(*driver.host.audit().recent, strict=True)
    assert errors == pytest.approx([0.5] * 8, abs=0.1)
    assert not any(inside)


def test_a_nearer_host_that_comes_later_is_taken(positions):
    driver, nearest = Driver(positions), str(RTT_MS[:44].argmin())
    late = driver.others.pop(nearest)
    driver.run(540).others[nearest] = late
    links = driver.run(700).host.links()
    assert nearest in [link.name for link in links]
    assert len(links) == 32


def test_a_restored_position_is_published_at_once(positions):
    host = Positioner("44", rng=np.random.default_rng(0), restored=positions[44])
    assert host.position == positions[44]
    assert host.should_publish()


def test_dead_references_are_replaced_listed_and_retried(positions):
    driver = Driver(positions).run(540)
    dead = {link.name for link in driver.host.links()[:5]}
    driver.run(300, lambda name: None if name in dead else RTT_MS[int(name)])
    links = driver.host.links()
    assert {link.name for link in links if link.rtt_ms is None} == dead
    assert len(links) == 37
    driver.host.forget(gone := dead.pop())
    assert gone not in driver.host.peers
    links = driver.run(600).host.links()
    assert len(links) == 32
    assert all(link.rtt_ms for link in links)


@pytest.mark.parametrize("rtt_ms", [None, -1, np.nan, np.inf])
def test_a_host_that_reaches_nobody_calms_down(positions, rtt_ms):
    driver = Driver(positions).run(2000, lambda _: rtt_ms)
    assert driver.host.settled
    assert driver.host.position is None
    assert 0 < len(driver.host.links()) <= 64
    before = driver.fetched
    assert driver.run(3000, lambda _: rtt_ms).fetched - before < 3000 / 15
    assert driver.run(1500).error() < 0.1


def test_a_host_whose_rtts_never_rest_does_not_always_hurry(positions):
    driver, settled = Driver(positions), []
    for turn in range(1600):
        driver.run(1, lambda name, turn=turn: RTT_MS[int(name)] * (1 + 2 * (turn // 100 % 2)))
        settled.append(driver.host.settled)
    assert any(settled)


def test_a_job_from_before_a_new_epoch_is_disowned(positions):
    host = Driver(positions).run(100).host
    while not (solve := host.plan()) or not solve.closes:
        name = host.next_peer()
        host.probed(name, RTT_MS[int(name)], None)
    before = host.position
    host.follow(before.epoch + 1, [], None)
    host.apply(solve.run())
    assert host.position is before
    host.offer("random", [("1", positions[1])])
    assert "1" not in host.peers


@pytest.mark.filterwarnings("error")
@settings(max_examples=25)
@given(st.integers(0, BEACON_BYTES), st.binary(min_size=1, max_size=BEACON_BYTES))
def test_garbage_in_beacons_harms_nothing(positions, at, junk):
    driver = Driver(positions).run(30)
    sound = driver.host.beacon(driver.host.links()[0].name)
    assert len(sound) == BEACON_BYTES <= 128
    bent = (sound[:at] + junk + sound[at + len(junk) :])[:BEACON_BYTES]
    for name in ["stranger", "", "3"]:
        driver.host.was_probed(name, bent)
        driver.host.was_probed(name, junk)
    driver.host.probed("unknown", 1.0, bent)
    driver.run(3, beacon=bent).run(50)
    assert Position.from_bytes(driver.host.position.to_bytes())
    assert driver.error() < 0.15


def exchange(a, b):
    """One probe from the first host to the second, and the size of its beacon."""
    sent = a.beacon(b._name)
    reply = b.reply(a._name, sent)
    assert len(reply) <= len(sent)
    b.was_probed(a._name, sent)
    a.probed(b._name, 10.0, reply)
    return len(sent)


def test_a_position_rides_on_a_probe_only_when_the_other_end_lacks_it(positions):
    def host(name, place):
        return Positioner(name, rng=np.random.default_rng(0), restored=positions[place])

    a, b = host("a", 0), host("b", 1)
    a.follow(positions[0].epoch, ["b"], None)
    assert [exchange(a, b) for _ in range(5)] == [111, 111, 11, 11, 11]
    assert [exchange(a, restarted := host("b", 1)), exchange(a, restarted)] == [11, 111]
    assert restarted._inbound.beacon_of("a") == a._whole_beacon("b")
    moved = host("b", 2)
    assert [exchange(a, moved) for _ in range(4)] == [11, 111, 111, 11]
    assert a._references.peers["b"].beacon == moved._whole_beacon("a")

    a.probed("b", 10.0, None)  # as a released node answers a brief beacon
    assert [exchange(a, moved) for _ in range(3)] == [111] * 3
