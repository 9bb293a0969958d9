"""Fleets of real cores, in virtual time."""

from dataclasses import replace

import pytest

from ncsd.simulation.evaluator import evaluate
from ncsd.simulation.liars import Liar
from ncsd.simulation.virtual import VirtualFleet
from ncsd.simulation.worlds import World, synthetic_world

pytestmark = pytest.mark.filterwarnings("error")
WORLD = synthetic_world(110, seed=2)


def joined(hosts, world=WORLD, ticks=560, **options):
    fleet = VirtualFleet(world, **options)
    fleet.start(*range(hosts))
    fleet.run(ticks)
    return fleet


def assert_everyone_measures_everyone(fleet):
    assert set(fleet.published) == set(fleet.hosts)
    assert {position.epoch for position in fleet.published.values()} == {fleet.epoch}
    for host, agent in fleet.hosts.items():
        measured = {int(name) for name, rtt_ms in agent.references.measured().items() if rtt_ms}
        assert measured == set(fleet.hosts) - {host}


@pytest.mark.slow
@pytest.mark.parametrize("hosts", [1, 2, 3, 31, 32, 33])
def test_in_a_small_fleet_everyone_probes_everyone(hosts):
    fleet = joined(hosts, ticks=620 if hosts in (2, 3, 33) else 200)
    assert_everyone_measures_everyone(fleet)
    if hosts in (2, 3, 33):
        assert all(host.schedule.resting for host in fleet.hosts.values())


@pytest.mark.slow
def test_a_fleet_grows_one_by_one():
    fleet = VirtualFleet(WORLD)
    for host in range(33):
        fleet.start(host)
        fleet.run(10)
    fleet.run(500)
    assert_everyone_measures_everyone(fleet)
    assert fleet.epoch % 64 >= 28


@pytest.mark.slow
def test_a_fleet_comes_near_the_evaluator():
    found = joined(80, World(WORLD.rtt_ms), ticks=500).score()
    assert found.median_error < 1.3 * evaluate(WORLD.rtt_ms[:80, :80]).score.median_error
    assert 0.85 < found.coverage < 0.96


@pytest.mark.slow
def test_honest_hosts_stay_accurate_among_liars():
    fleet = VirtualFleet(World(WORLD.rtt_ms))
    for host in range(70):
        fleet.start(host, **({"kind": Liar} if host % 10 == 3 else {}))
    fleet.run(400)
    assert fleet.error_of(43) > 0.2
    assert fleet.score([host for host in range(70) if host % 10 != 3]).median_error < 0.02


def test_hosts_position_themselves_without_beacons():
    assert joined(60, beacons=False, ticks=300).score().median_error < 0.03


@pytest.mark.slow
def test_every_landmark_dies_and_hosts_still_join():
    fleet = joined(66, ticks=150)
    fleet.kill(*range(32))
    fleet.run(40)
    fleet.expire()
    fleet.start(*range(66, 100))
    fleet.run(200)
    assert fleet.counts["epochs"] == 1
    assert set(fleet.published) == set(range(32, 100))
    assert fleet.score().median_error < 0.03


@pytest.mark.slow
def test_a_fleet_rests_outlasts_a_partition_and_follows_a_jump():
    fleet = joined(50, ticks=60, hurry=20, references=16)
    fleet.run(100)
    before = fleet.counts.copy()
    fleet.run(500)
    rest = fleet.counts - before
    assert rest["publishes"] <= 2
    assert rest["fetched"] < rest["probes"] / 15

    fleet.partition(range(0, 50, 3))
    fleet.run(40)
    assert fleet.unreachable() > 100
    fleet.partition([])
    fleet.run(60)
    assert fleet.unreachable() == 0

    rtt_ms = WORLD.rtt_ms.copy()
    rtt_ms[45] += 50
    rtt_ms[:, 45] += 50
    fleet.world = replace(WORLD, rtt_ms=rtt_ms)
    assert fleet.error_of(45) > 0.1
    fleet.run(120)
    assert fleet.error_of(45) < 0.04
