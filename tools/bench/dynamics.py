"""Real positioners in virtual time: joining, liars, a jump, churn and a quiet day."""

import time
from dataclasses import replace

import numpy as np

from ncsd.simulation.liars import Liar
from ncsd.simulation.virtual import VirtualFleet
from ncsd.simulation.worlds import World, synthetic_world
from tools.bench._harness import benchmark, report
from tools.bench.accuracy import mean, rtts

# What a host of the live swarm sends in 120 s.
JOIN_TICKS = 600


def joined(world, *, seed=0, liars=0.0, hosts=None, **options):
    """A fleet that started all at once, and its honest hosts."""
    rng = np.random.default_rng(seed)
    order = rng.permutation(hosts or len(world.rtt_ms)).tolist()
    honest = sorted(rng.permutation(order)[round(liars * len(order)) :].tolist())
    fleet = VirtualFleet(world, seed=seed, **options)
    for host in order:
        if host in honest:
            fleet.start(host)
        else:
            fleet.start(host, kind=Liar)
    fleet.run(JOIN_TICKS)
    return fleet, honest


def report_rise(label, after, before, at_most=None):
    for figure in ("median_error", "p90_error"):
        rise = 100 * (getattr(after, figure) / getattr(before, figure) - 1)
        report(f"{label}: {figure}", rise, "%", at_most=at_most)


@benchmark
def joining():
    """490 hosts that start together, after 600 probes each."""
    rtt_ms = rtts("planetlab490")
    started = time.process_time()
    fleet, _ = joined(World(rtt_ms))
    cpu_s = time.process_time() - started
    report_rise("planetlab490, over offline", fleet.score(), mean(rtt_ms, 2), at_most=15)
    report("in interval", fleet.score().coverage, at_least=0.87, at_most=0.93)
    report("CPU a host, with the virtual network and server", 1000 * cpu_s / len(rtt_ms), "ms")
    report("publications a host", fleet.counts["publishes"] / len(rtt_ms), at_most=10)


@benchmark
def growing():
    """A host every 10 s, each joining a fleet at rest."""
    rtt_ms = rtts("planetlab169")
    fleet = VirtualFleet(World(rtt_ms), hurry=20)
    for host in np.random.default_rng(0).permutation(len(rtt_ms)).tolist():
        fleet.start(host)
        fleet.run(10)
    fleet.run(300)
    report_rise("planetlab169 one by one, over offline", fleet.score(), mean(rtt_ms, 3), at_most=15)


@benchmark
def liars():
    """The error among honest hosts, with and without the liars."""
    for name in ("planetlab169", "wonder242"):
        fleet, honest = joined(World(rtts(name)), liars=0.1)
        clean = joined(World(rtts(name)))[0].score(honest)
        report_rise(f"{name} with 10% liars", fleet.score(honest), clean, at_most=25)


@benchmark
def without_beacons():
    """What TCP probes lose, since a host learns nothing from those who probe it."""
    world = World(rtts("planetlab169"))
    silent, usual = (joined(world, beacons=beacons)[0].score() for beacons in (False, True))
    report_rise("planetlab169 without beacons", silent, usual)


@benchmark
def churn():
    """The error among the hosts that stay while 72 of 170 are replaced."""
    fleet, _ = joined(World(rtts("wonder242")), hosts=170)
    stayers = list(fleet.hosts)[72:]
    before = fleet.score(stayers)
    fleet.kill(*list(fleet.hosts)[:72])
    fleet.run(75)
    fleet.expire()
    fleet.start(*range(170, 242))
    fleet.run(JOIN_TICKS)
    report_rise("wonder242, all landmarks and 40 more replaced", fleet.score(stayers), before, 10)
    report("epochs", fleet.counts["epochs"], at_most=1)


@benchmark
def jump():
    """A host's access delay jumps. A tick is a second: one probe at rest, 20 in a hurry."""
    fleet, _ = joined(World(rtts("planetlab169"), jitter=0.02, loss=0.01), hurry=20)
    slowest = 0
    for host in list(fleet.hosts)[::34]:
        good = 1.5 * fleet.error_of(host) + 0.01
        rtt_ms = fleet.world.rtt_ms.copy()
        rtt_ms[host] += 50
        rtt_ms[:, host] += 50
        fleet.world, started = replace(fleet.world, rtt_ms=rtt_ms), fleet.ticks
        while fleet.error_of(host) > good and fleet.ticks < started + 600:
            fleet.run(2)
        slowest = max(slowest, fleet.ticks - started)
        fleet.run(60)
    report("slowest of 5 hosts to be predicted well after +50 ms", slowest, "s", at_most=120)


@benchmark
def quiet_day():
    """80 synthetic hosts with jitter and loss, for 86,400 probes each."""
    hosts, day_s = 80, 86_400
    fleet, _ = joined(synthetic_world(hosts, seed=1), hurry=20)
    fleet.run(3000)
    before, counts = fleet.predictions().rtt_ms, fleet.counts.copy()
    fleet.run(day_s)
    counts = fleet.counts - counts
    drift = np.abs(fleet.predictions().rtt_ms / before - 1)
    report("mean change of a prediction over a day", 100 * drift.mean(), "%", at_most=1)
    report("publications a host a day", counts["publishes"] / hosts, at_most=1)
    report("probes for each position fetched", counts["probes"] / counts["fetched"], at_least=15)
