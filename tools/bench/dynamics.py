"""Real positioners in virtual time: joining, liars, a jump, churn and quiet hours."""

from dataclasses import replace

import numpy as np

from ncsd.simulation.evaluator import mean_score
from ncsd.simulation.liars import Liar
from ncsd.simulation.virtual import VirtualFleet
from ncsd.simulation.worlds import World, synthetic_world
from tools.bench._harness import benchmark, report
from tools.bench.accuracy import mean, rtts

# What a host of the live swarm sends in 120 s.
JOIN_TICKS = 600


def joined(world, *, seed=0, liars=0.0, hosts=None, ticks=JOIN_TICKS, **options):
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
    fleet.run(ticks)
    return fleet, honest


def report_rise(label, after, before):
    for figure in ("median_error", "p90_error"):
        rise = 100 * (getattr(after, figure) / getattr(before, figure) - 1)
        report(f"{label}: {figure}", rise, "%")


@benchmark
def joining():
    """490 hosts that start together, after 600 probes each."""
    rtt_ms = rtts("planetlab490")
    fleet, _ = joined(World(rtt_ms))
    report_rise("planetlab490, over offline", fleet.score(), mean(rtt_ms, 2))
    report("in interval", fleet.score().coverage)
    report("publications a host", fleet.counts["publishes"] / len(rtt_ms))


@benchmark
def growing():
    """A host every 10 s, each joining a fleet at rest."""
    rtt_ms = rtts("planetlab169")
    fleet = VirtualFleet(World(rtt_ms), hurry=20)
    for host in np.random.default_rng(0).permutation(len(rtt_ms)).tolist():
        fleet.start(host)
        fleet.run(10)
    fleet.run(300)
    report_rise("planetlab169 one by one, over offline", fleet.score(), mean(rtt_ms, 3))


@benchmark
def liars():
    """The error among honest hosts, with and without the liars."""
    for name, seeds in [("planetlab169", 6), ("wonder242", 1)]:
        scores = []
        for seed in range(seeds):
            fleet, honest = joined(World(rtts(name)), seed=seed, liars=0.1)
            clean, _ = joined(World(rtts(name)), seed=seed)
            scores.append((fleet.score(honest), clean.score(honest)))
        lied_to, usual = map(mean_score, zip(*scores, strict=True))
        report_rise(f"{name} with 10% liars", lied_to, usual)


@benchmark
def without_beacons():
    """What TCP probes lose, since a host learns nothing from those who probe it."""
    world = World(rtts("planetlab169"))
    silent, usual = (joined(world, beacons=beacons)[0].score() for beacons in (False, True))
    report_rise("planetlab169 without beacons", silent, usual)


def at_rest(name, hosts):
    """A tick of this fleet is a second: one probe at rest, 20 in a hurry."""
    world = World(rtts(name), jitter=0.02, loss=0.01)
    return joined(world, hosts=hosts, hurry=20, ticks=150)[0]


@benchmark
def deaths():
    """Of 200 hosts the landmarks die, then 30%, then 42 join. The change among those that stay."""
    fleet = at_rest("wonder242", 200)
    hosts = list(fleet.hosts)
    before = fleet.score(hosts[92:])
    for label, victims in [("the landmarks", hosts[:32]), ("60 more", hosts[32:92])]:
        fleet.kill(*victims)
        fleet.run(30)
        fleet.expire()
        fleet.run(30)
        report_rise(f"60 s after {label} died", fleet.score(hosts[92:]), before)
    fleet.start(*range(200, 242))
    fleet.run(300)
    report_rise("5 minutes after 42 joined", fleet.score(hosts[92:]), before)
    report("epochs", fleet.counts["epochs"])


@benchmark
def partition():
    """A third of 200 hosts is cut off for 40 s, and later for 5 minutes. 60 s after each."""
    fleet = at_rest("wonder242", 200)
    before = fleet.score()
    for seconds in (40, 300):
        fleet.partition(range(67))
        fleet.run(seconds)
        report(f"links unreachable after {seconds} s", fleet.unreachable())
        fleet.partition([])
        fleet.run(60)
        report("links still unreachable", fleet.unreachable())
        report_rise("change", fleet.score(), before)


@benchmark
def jump():
    """A host's access delay jumps, in a fleet at rest."""
    fleet = at_rest("planetlab169", 169)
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
    report("slowest of 5 hosts to be predicted well after +50 ms", slowest, "s")


@benchmark
def quiet_hours():
    """80 synthetic hosts with jitter and loss, for two hours."""
    hosts, seconds = 80, 7200
    fleet, _ = joined(synthetic_world(hosts, seed=1), hurry=20)
    fleet.run(3000)
    before, counts = fleet.predictions().rtt_ms, fleet.counts.copy()
    fleet.run(seconds)
    counts = fleet.counts - counts
    pairs = ~np.eye(hosts, dtype=bool)
    drift = np.abs(fleet.predictions().rtt_ms[pairs] / before[pairs] - 1)
    report("mean change of a prediction", 100 * drift.mean(), "%")
    report("publications a host", counts["publishes"] / hosts)
