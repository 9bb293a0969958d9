"""How soon a fleet sees cuts, loss and shifts, and how seldom it sees one that is not there."""

from dataclasses import replace

import numpy as np

from ncsd.files import read_latency
from ncsd.simulation.evaluator import both_ways
from ncsd.simulation.replay import JITTER, LOSS
from ncsd.simulation.worlds import World, synthetic_world
from tests.faults import events, started
from tests.figures import runs
from tests.figures.fleet import Fleet
from tests.support import measured
from tools.bench._harness import benchmark, report, report_all

SLICE_S = 150


@benchmark
def cuts():
    """Three cuts and their healing, one after another, in a fleet of 500 with no tags."""
    world = synthetic_world(500, seed=2)
    report_all(runs.cuts(runs.started(world, 240), world, 180))


@benchmark
def loss_and_shifts():
    """30% loss, and then 40 ms more, between two regions of 200 hosts with no tags."""
    world = synthetic_world(200, seed=2)
    report_all(runs.loss_and_shift(runs.started(world, 180), world, 180))


@benchmark
def quiet_days():
    """A day of 48 synthetic hosts with their tags, and one with 2% of all probes lost."""
    for world in synthetic_world(48, seed=4), replace(synthetic_world(48, seed=5), loss=0.02):
        fleet = Fleet(world)
        fleet.start(runs.shuffled(world, 0))
        fleet.run(86_400)
        report(f"events with {world.loss:.1%} loss", [event.message for event in fleet.events()])


@benchmark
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
