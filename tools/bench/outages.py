"""How soon a fleet sees cuts, loss and shifts, and how seldom it sees one that is not there."""

import asyncio
import time
from dataclasses import replace

import numpy as np

from ncsd.client import Client
from ncsd.files import read_latency
from ncsd.positioning.host.logbook import Logbook
from ncsd.server import ServerSettings, run_server
from ncsd.simulation.evaluator import both_ways
from ncsd.simulation.replay import JITTER, LOSS
from ncsd.simulation.worlds import World, synthetic_world
from ncsd.wire.fleet import Lease
from ncsd.wire.sweep import SweepReport
from tests import faults as _faulty
from tests.faults import between, events, flagged, started
from tests.fleets import eventually, free_port
from tools.bench import _synthetic
from tools.bench._harness import measured, report, speed_test, untimed
from tools.bench.stalls import GOAL_MS, watched

HOSTS = 500
WITHIN_S = 180
QUIET_HOSTS = 48
SLICE_S = 150


def _sites(world):
    """Each host's site. Site 0 is the largest, and the others follow by size."""
    sites = np.unique([tags[1] for tags in world.tags], return_inverse=True)[1]
    return np.argsort(-np.bincount(sites), kind="stable").argsort()[sites]


def _until(fleet, found):
    """Run for three minutes, and tell after how many seconds something was first found."""
    first_s = np.inf
    for second in range(1, WITHIN_S + 1):
        fleet.run(1)
        first_s = min(first_s, second) if found() else first_s
    return first_s


@untimed
def cuts():
    """Three cuts and their healing, one after another, in a fleet of 500 with no tags."""
    world = synthetic_world(HOSTS, seed=2)
    site, fleet = _sites(world), started(world, 240)
    whole, finder, middle = fleet.world, fleet.server.watcher.cuts, site.max() // 2
    for label, pairs in {
        "two sites": between(site == middle, site == middle + 1),
        "one site from all": between(site == middle, site != middle),
        "hub and spokes": _faulty.spokes(site, site == 0),
    }.items():
        others, began_s = ~pairs & ~np.eye(HOSTS, dtype=bool), fleet.now_s()
        report(f"{label}: pairs cut", int(pairs.sum()))
        fleet.world = _faulty.cut(whole, pairs)
        report("  first problem after", _until(fleet, lambda: finder.found), "s", at_most=60)
        report("  cut pairs flagged at 3 minutes", flagged(fleet)[pairs].mean(), at_least=0.95)
        report("  other pairs flagged", flagged(fleet)[others].mean(), at_most=0.01)
        fleet.world = whole
        report("  problem gone after", _until(fleet, lambda: not finder.found), "s")
        report("  pairs flagged 3 minutes after healing", int(flagged(fleet).sum()), at_most=0)
        _list(events(fleet, began_s), began_s, 2)


@untimed
def loss_and_shifts():
    """30% loss, and then 40 ms more, between two regions of 200 hosts with no tags."""
    world = synthetic_world(200, seed=2)
    fleet, region = started(world, 180), np.array([tags[0] for tags in world.tags])
    whole, pairs = fleet.world, between(region == "region=asia", region == "region=europe")
    for label, faulty in {
        "loss": _faulty.lossy(whole, pairs, 0.3),
        "shift": _faulty.slowed(whole, pairs, 40),
    }.items():
        began_s = fleet.now_s()
        for fleet.world in faulty, whole:
            fleet.run(WITHIN_S)
        print(f"  {label}, from 0 to {WITHIN_S} s")
        _list(events(fleet, began_s), began_s, 2)


@untimed
def quiet_day():
    """A day of the synthetic fleet as it is, with its tags."""
    _day(synthetic_world(QUIET_HOSTS, seed=4))


@untimed
def lossy_day():
    """The same with 2% of all probes lost."""
    _day(replace(synthetic_world(QUIET_HOSTS, seed=5), loss=0.02))


def _day(world):
    fleet, raised = started(world, 0, tags=True), 0
    for _ in range(86_400 // 3):
        fleet.run(3)
        raised += bool(fleet.server.watcher.cuts.found)
    report("looks that found a cut", raised, at_most=0)
    _list(events(fleet), 0, 0)


@untimed
def ripe():
    """What a day of RIPE Atlas raises, each hour in 150 s, beside what the data shows there."""
    latency = read_latency(measured("rtt/ripe-europe224-series.npz"))
    slices = [both_ways(each) for each in latency.series]
    fleet, checked = None, []
    for hour, rtt_ms in enumerate(slices):
        world = World(np.where(rtt_ms > 0, rtt_ms, np.nan), jitter=JITTER, loss=LOSS)
        fleet = fleet or started(world, 0)
        fleet.world = world
        fleet.run(SLICE_S)
        known = [each for each, *_ in checked]
        watcher = fleet.server.watcher
        for each in (*watcher.cuts.found, *watcher.shifts.found):
            if each.settled and each not in known:
                checked.append((each, hour, _pairs(each)))
    kinds = [each.kind for each in events(fleet)]
    for kind in sorted(set(kinds)):
        report(kind, kinds.count(kind))
    borne_out = {"cuts": [], "shifts": []}
    for rank, (each, hour, pairs) in enumerate(sorted(checked, key=lambda c: -len(c[2][0]))):
        now_ms = slices[hour][pairs]
        if hasattr(each, "by_ms"):
            # It may have been told an hour late, and only one direction may have changed.
            changes = [slices[hour] - slices[max(hour - back, 0)] for back in (1, 2)]
            ratios = [way[pairs] / each.by_ms for change in changes for way in (change, change.T)]
            kind, share = "shifts", np.mean(np.nan_to_num(ratios).max(axis=0) > 0.5)
        else:
            kind, share = "cuts", np.mean(~(now_ms > 0) & ~(slices[hour].T[pairs] > 0))
        borne_out[kind].append(share)
        if rank < 10:
            print(f"  hour {hour}: the data has it in {share:.0%} of {len(now_ms)} pairs:")
            print(f"    {each.message}")
    sizes = sorted(len(pairs[0]) for each, _, pairs in checked if not hasattr(each, "by_ms"))
    report("pairs in the three largest cuts", sizes[:-4:-1])
    for kind, shares in borne_out.items():
        report(f"{kind} that the data has in most of their pairs", np.mean(np.array(shares) > 0.5))


def _pairs(incident):
    hosts, sides = np.array([(int(name), side) for name, side in incident.sides.items()]).T
    rows, columns = np.nonzero(sides[:, None] < sides)
    return hosts[rows], hosts[columns]


def _list(found, began_s, expected):
    report("  events", len(found), at_least=expected, at_most=expected)
    for each in found[:12]:
        print(f"    {each.time - began_s:5.0f} s  {each.kind}: {each.message}")


@speed_test
def summary():
    """A summary of 10,000 hosts that have reported a million probes, and its stalls."""
    hosts, port = 10_000, free_port()
    url, settings = (
        f"http://127.0.0.1:{port}",
        ServerSettings(listen=f"127.0.0.1:{port}", lease_s=3600),
    )

    async def report_probes():
        rng, logbook, transport = np.random.default_rng(0), Logbook(), _synthetic.connect(url)
        for index in range(hosts):
            for other in rng.integers(hosts, size=100).tolist():
                logbook.answered(_synthetic.name(other), 50 + other % 7, 50, shifted=False)
            sweep = SweepReport(log=logbook.take())
            await transport.ask(_synthetic.heartbeat(index, sweep=sweep), Lease)
        await transport.aclose()

    async def main(longest_s):
        async with Client(url) as client:
            await eventually(client.status)
            await _synthetic.fill(url, hosts)
            await report_probes()
            await asyncio.sleep(2)
            for by in None, "region", "site":
                longest_s[:], start = (0, 0), time.perf_counter()
                found = await client.summary(by)
                label = f"by {by}, {len(found.groups)} entries" if by else "the fleet"
                report(label, time.perf_counter() - start, "s", at_most=1)
                await asyncio.sleep(0.1)  # a gap is noted in the turn after it
                report("  longest stall", 1000 * max(longest_s), "ms", at_most=GOAL_MS)

    with watched(run_server, settings) as longest_s:
        asyncio.run(main(longest_s))
