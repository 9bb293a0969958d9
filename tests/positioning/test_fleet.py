"""Fleets of real positioners, in virtual time."""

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
    for host, positioner in fleet.hosts.items():
        measured = {int(link.name) for link in positioner.links() if link.rtt_ms}
        assert measured == set(fleet.hosts) - {host}


@pytest.mark.parametrize("hosts", [1, 2, 3, 31, 32, 33])
def test_in_a_small_fleet_everyone_probes_everyone(hosts):
    fleet = joined(hosts, ticks=620 if hosts in (1, 2, 3, 33) else 60)
    assert_everyone_measures_everyone(fleet)
    assert hosts in (31, 32) or all(host.settled for host in fleet.hosts.values())


def test_a_fleet_grows_one_by_one():
    fleet = VirtualFleet(WORLD)
    for host in range(33):
        fleet.start(host)
        fleet.run(10)
    fleet.run(500)
    assert_everyone_measures_everyone(fleet)
    assert fleet.epoch % 64 >= 28


@pytest.fixture(scope="module")
def usual():
    return joined(90, World(WORLD.rtt_ms)).score()


def test_a_fleet_comes_near_the_evaluator(usual):
    assert usual.median_error < 1.3 * evaluate(WORLD.rtt_ms[:90, :90]).score.median_error
    assert 0.85 < usual.coverage < 0.96


def test_liars_do_little_harm(usual):
    fleet = VirtualFleet(World(WORLD.rtt_ms))
    for host in range(100):
        fleet.start(host, **({"kind": Liar} if host % 10 == 3 else {}))
    fleet.run(560)
    honest = [host for host in range(100) if host % 10 != 3]
    assert fleet.error_of(43) > 0.2
    assert fleet.score(honest).median_error < 1.25 * usual.median_error


def test_hosts_position_themselves_without_beacons():
    assert joined(60, beacons=False, ticks=300).score().median_error < 0.03


def test_every_landmark_dies_and_hosts_still_join():
    fleet = joined(70, ticks=300)
    fleet.kill(*range(32))
    fleet.run(40)
    fleet.expire()
    fleet.start(*range(70, 110))
    fleet.run(300)
    assert fleet.counts["epochs"] == 1
    assert set(fleet.published) == set(range(32, 110))
    assert fleet.score().median_error < 0.03


def test_a_fleet_rests_until_a_host_really_changes():
    fleet = joined(50, ticks=60, hurry=20)
    fleet.run(200)
    before = fleet.counts.copy()
    fleet.run(800)
    rest = fleet.counts - before
    assert rest["publishes"] <= 2
    assert rest["fetched"] < rest["probes"] / 15
    rtt_ms = WORLD.rtt_ms.copy()
    rtt_ms[45] += 50
    rtt_ms[:, 45] += 50
    fleet.world = replace(WORLD, rtt_ms=rtt_ms)
    assert fleet.error_of(45) > 0.1
    fleet.run(120)
    assert fleet.error_of(45) < 0.04
