"""Placements against the optimum, and whether detours' claims hold."""

import asyncio
import copy
import functools
from pathlib import Path

import numpy as np

from ncsd.cli.analysis.place_inputs import place_on_file
from ncsd.files import ColumnChoice, read_latency
from ncsd.planning.placement.objectives import choose
from ncsd.planning.placement.rules import Rules
from ncsd.simulation.replay import JITTER, LOSS
from ncsd.simulation.virtual import STEPS_PER_S, VirtualFleet
from ncsd.simulation.worlds import World, synthetic_world
from ncsd.wire.plans import DetourQuery, PlaceRequest
from tests.planning.optima import completed, cost_of, least_mean, least_worst, least_write
from tests.support import measured
from tests.virtual_plans import routes_of
from tools.bench._harness import benchmark, report

SMALL_SETS = (
    "files/aws21-table.csv",
    "rtt/aws33.npz",
    "files/azure-blanks.csv",
    "rtt/seattle99.npz",
    "rtt/planetlab169.npz",
    "rtt/ripe-europe224.npz",
    "rtt/wonder242.npz",
)
OBJECTIVES = "mean", "worst", "quorum"
QUESTIONS = 300


def rtts(name):
    """Without the hosts that have no RTT at all, of which ripe-europe224 has two."""
    latency = read_latency(measured(name))
    rows = np.flatnonzero(np.isfinite(completed(latency.rtt_ms)).sum(axis=1) > 1)
    return rows, [latency.names[row] for row in rows], latency.rtt_ms[np.ix_(rows, rows)]


def placed(objective, rtt_ms, k):
    count = len(rtt_ms)
    return choose(objective, rtt_ms, np.ones(count), Rules(k, np.zeros(count, int)))


def excess(objective, rtt_ms, chosen, least_ms):
    return 100 * round(float(cost_of(objective, rtt_ms, chosen) / least_ms - 1), 6) + 0.0


@benchmark
def optimum():
    """How far the cost lies above the least possible, by milp or by trying every choice."""
    for name in SMALL_SETS:
        _, names, rtt_ms = rtts(name)
        optima = {"mean": least_mean, "worst": least_worst}
        for objective, least in (
            optima | {"quorum": least_write} if "aws33" in name else optima
        ).items():
            for k in 3, 5, 9:
                request = PlaceRequest(k=k, objective=objective)
                chosen = map(
                    names.index,
                    place_on_file(request, measured(name), None, None, ColumnChoice()).hosts,
                )
                over = excess(objective, completed(rtt_ms), chosen, least(completed(rtt_ms), k))
                report(f"{Path(name).stem}, {objective}, k = {k}", over, "%")


@functools.cache
def young_fleet(name):
    """A fleet a minute after all its hosts started, with jitter and loss."""
    *_, rtt_ms = rtts(f"rtt/{name}.npz")
    fleet = VirtualFleet(World(rtt_ms, jitter=JITTER, loss=LOSS), hurry=STEPS_PER_S)
    fleet.start(*np.random.default_rng(0).permutation(len(rtt_ms)).tolist())
    fleet.run(60)
    return fleet


@benchmark
def first_minute():
    """The true cost of a placement from a minute-old fleet, above that of one from the truth."""
    for name in "planetlab169", "ripe-europe224", "wonder242", "planetlab490":
        fleet = young_fleet(name)
        true_ms, rng = completed(fleet.world.rtt_ms), np.random.default_rng(1)
        table, most = fleet.server.registry.memory.table, 0
        rows = table.sources
        hosts = range(len(true_ms))
        guessed_ms = completed(fleet.answers(hosts, predicted=True).rtt_ms)
        report(f"{name}: pairs measured", float(100 * fleet.answers(hosts).measured.mean()), "%")
        for objective in OBJECTIVES:
            losses = {"its answers": [], "its predictions alone": []}
            for k in 3, 5, 9:
                request = PlaceRequest(k=k, objective=objective)
                # On a copy, so that no question gains from an earlier one.
                table.sources, changes = copy.deepcopy(rows), table.changes
                found = asyncio.run(routes_of(fleet, rng).place(request))
                most = max(most, table.changes - changes)
                least_ms = cost_of(objective, true_ms, placed(objective, true_ms, k))
                choices = map(int, found.hosts), placed(objective, guessed_ms, k)
                for each, chosen in zip(losses.values(), choices, strict=True):
                    each.append(f"{excess(objective, true_ms, chosen, least_ms):.1f}")
            for basis, each in losses.items():
                report(f"{name}, {objective}, k = 3 / 5 / 9, {basis}", " / ".join(each), "%")
        report(f"{name}: the most pairs measured for one placement", most, "pairs")


@benchmark
def detours():
    """Random pairs of a minute-old fleet: the claimed gains that are true, and the gains found."""
    for name in "planetlab490", "ripe-europe224":
        fleet, rng = young_fleet(name), np.random.default_rng(1)
        true_ms = completed(fleet.world.rtt_ms)
        rows, *_ = rtts(f"rtt/{name}.npz")
        last_ms = read_latency(measured(f"rtt/{name}-series.npz")).series[-1]
        last_ms = completed(last_ms[np.ix_(rows, rows)])
        held, lasted, possible_ms, found_ms, probed = [], [], [], [], 0
        for _ in range(QUESTIONS):
            a, b = rng.choice(len(true_ms), 2, replace=False).tolist()
            query = DetourQuery(from_=str(a), to=str(b))
            answer = asyncio.run(routes_of(fleet, rng).detour(query))
            relays, probed = [int(relay.via) for relay in answer.relays], probed + answer.tried
            through_ms = true_ms[a] + true_ms[:, b]
            held += list(through_ms[relays] < true_ms[a, b])
            lasted += list(last_ms[a, relays] + last_ms[relays, b] < last_ms[a, b])
            if through_ms.min() < 0.9 * true_ms[a, b] < np.inf:
                possible_ms.append(true_ms[a, b] - through_ms.min())
                found_ms.append(true_ms[a, b] - through_ms[relays[0]] if relays else 0)
        report(f"{name}: of {len(held)} claims, true", float(np.mean(held)))
        report(f"{name}: true in the last slice of its series", float(np.mean(lasted)))
        label = f"{name}: of {len(found_ms)} pairs that can gain a tenth"
        report(f"{label}, given a relay", float(np.mean(np.array(found_ms) > 0)))
        report(f"{label}, gain found", float(sum(found_ms) / sum(possible_ms)))
        report(f"{name}: relays tried for a question", probed / QUESTIONS)


@benchmark
def cuts():
    """Two halves of 200 synthetic hosts that only one hub joins: the questions that find it."""
    rtt_ms = synthetic_world(201, seed=0).rtt_ms
    rtt_ms[1:101, 101:] = rtt_ms[101:, 1:101] = np.nan
    fleet = VirtualFleet(World(rtt_ms, jitter=JITTER, loss=LOSS), hurry=STEPS_PER_S)
    rng = np.random.default_rng(0)
    fleet.start(*rng.permutation(len(rtt_ms)).tolist())
    for minutes in 1, 3:
        fleet.run(round(60 * minutes - fleet.now_s()))
        found = []
        for a, b in rng.integers((1, 101), (101, 201), (50, 2)).tolist():
            answer = asyncio.run(routes_of(fleet, rng).detour(DetourQuery(from_=str(a), to=str(b))))
            found.append([relay.via for relay in answer.relays] == ["0"])
        report(f"after {minutes} min", float(np.mean(found)))
