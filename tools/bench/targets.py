"""Distances to hosts that run no daemon."""

import asyncio
import sys
import time
from contextlib import contextmanager

import numpy as np

from ncsd.client import BlockingClient, NotPositioned
from ncsd.mesh.row import WINDOW
from ncsd.mesh.timing import Timing
from ncsd.node import NodeSettings
from ncsd.positioning.target import PROBERS, is_in_many_places
from ncsd.simulation.evaluator import evaluate, mean_score
from ncsd.simulation.swarm.scenario import Faults, Scenario
from ncsd.simulation.swarm.simulation import TARGET_NETWORK
from ncsd.simulation.swarm.workers import Workers
from ncsd.simulation.worlds import World
from tests.networks.lab import Lab
from tests.processes import running, until
from tests.support import NCSD
from tools.bench._harness import benchmark, report
from tools.bench._live import cpu_s, metric, ping_ms, positioned, server
from tools.bench.accuracy import rtts

_SETS = "planetlab490", "wonder242", "ripe-europe224", "iotlab283"
_SEEDS = 3
_NODES, _NEW = 200, 40


@benchmark
def accuracy():
    """A quarter of the hosts are targets: from nodes to targets that they never probed."""
    for name in _SETS:
        runs = [evaluate(rtts(name), targets=0.25, seed=seed) for seed in range(_SEEDS)]
        score = mean_score(run.score for run in runs)
        report(f"{name}: median error", score.median_error)
        report(f"{name}: 90th percentile", score.p90_error)
        report(f"{name}: in their intervals", 100 * score.coverage, "%")
        report(f"{name}: taken for anycast", sum(len(run.fleet.anycast) for run in runs))
        for sites in (3, 10):
            report(f"{name}: anycast of {sites} sites noticed", _noticed(runs[0], sites), "%")


def _noticed(run, sites, draws=100):
    """Each of some random probers reaches the nearest of some random targets."""
    rng, positions = np.random.default_rng(0), run.fleet.positions
    nodes, found = [row for row in positions if not run.target[row]], 0
    for _ in range(draws):
        probers = rng.choice(nodes, PROBERS, replace=False)
        drawn = rng.choice(np.flatnonzero(run.target), sites, replace=False)
        to_sites = run.true_ms[np.ix_(probers, drawn)]
        rtt_ms = np.where(to_sites > 0, to_sites, np.inf).min(axis=1)
        found += is_in_many_places([positions[row] for row in probers], rtt_ms)
    return 100 * found / draws


@contextmanager
def _fleet():
    """Nodes at the default rate with planetlab490's RTTs, and a server in a process of its own."""
    rows = np.random.default_rng(0).permutation(490)[: _NODES + _NEW]
    world = World(rtts("planetlab490")[np.ix_(rows, rows)])
    names, targets = [f"host-{row}" for row in range(len(rows))], range(_NODES, len(rows))
    scenario = Scenario(
        world=world, names=names, seed=0, faults=Faults(), targets=frozenset(targets)
    )
    with (
        server("--target-network", TARGET_NETWORK) as (process, url),
        Workers(scenario) as workers,
        BlockingClient(url) as client,
    ):
        template = NodeSettings(servers=(url,), name="template", listen="127.0.0.1:0")
        workers.start(range(_NODES), template)
        until(lambda: positioned(url) == _NODES)
        until(lambda: _rates(workers, 5).mean() < 1.1 and workers.sent[:_NODES].mean() > 500, 900)
        yield process, client, workers, world


def _rates(workers, span_s):
    before, started = workers.sent[:_NODES].copy(), time.monotonic()
    time.sleep(span_s)
    return (workers.sent[:_NODES] - before) / (time.monotonic() - started)


def _first_answer(client, row):
    """Add a target, and give how long a node that does not probe it waits, and its nearest."""
    name, started = f"host-{row}", time.monotonic()
    client.add_target(name, str(TARGET_NETWORK[row]), probe="stamp")
    while time.monotonic() - started < 60:
        try:
            client.distance("host-0", name, source="predicted")
        except NotPositioned:
            time.sleep(0.2)
        else:
            return time.monotonic() - started, client.nearest(name, max_age_s=60)[0].to
    raise TimeoutError(f"{name} has no position")


async def _first_answers(client, rows):
    async def one(turn, row):
        await asyncio.sleep(2 * turn)
        return await asyncio.to_thread(_first_answer, client, row)

    return await asyncio.gather(*(one(turn, row) for turn, row in enumerate(rows)))


@benchmark
def live():
    """200 real nodes: new targets one by one, and then 1,000 at once."""
    with _fleet() as (process, client, workers, world):
        rows = range(_NODES, _NODES + _NEW)
        waits_s, nearest = zip(*asyncio.run(_first_answers(client, rows)), strict=True)
        report("first answer: median", float(np.median(waits_s)), "s")
        report("first answer: longest", max(waits_s), "s")
        true_ms = np.where(world.rtt_ms > 0, world.rtt_ms, np.inf)[:_NODES, _NODES:]
        found_ms = true_ms[[int(name[5:]) for name in nearest], range(_NEW)]
        share = float(np.mean(found_ms <= 1.05 * true_ms.min(axis=0)))
        report("nearest --max-age 60, at once, within 5% of the best", 100 * share, "%")
        before = _rates(workers, 20)
        probers = int(workers.probed[:, _NODES:].sum(axis=0).max())
        report("most hosts that have probed one target", probers)

        for number in range(_NEW, 1000):
            client.add_target(f"more-{number}", str(TARGET_NETWORK[1000 + number]), probe="stamp")
        for phase in ("just after adding", "45 s later"):
            used_s, started = cpu_s(process), time.monotonic()
            rates = _rates(workers, 45)
            cores = (cpu_s(process) - used_s) / (time.monotonic() - started)
            report(f"1,000 targets, {phase}: server", cores, "cores")
            label = f"  a node's probes a second, {before.mean():.2f} before"
            report(f"{label}: mean", float(rates.mean()))
            report(f"{label}: the most", float(rates.max()))
            report("  targets positioned", client.status().fleet.targets.get("positioned", 0))
        report(
            "  probers of a target: median", float(np.median([t.probers for t in client.targets()]))
        )


@benchmark
def delayed_link():
    """A bare kernel and a real TCP server, behind a link that vde's wirefilter delays."""
    for delay_ms in (2, 20):
        with Lab() as lab:
            site = lab.site()
            near, far = lab.host(site), lab.host(site, delay_ms)
            with far.inside():
                lab.enter_context(running(sys.executable, "-m", "http.server", "8000"))
            with near.inside(), server("--target-network", far.address, port=7400) as (_, url):
                lab.enter_context(running(*NCSD, "node", "--server", url, "--name", "near"))
                with BlockingClient(url) as client:
                    for probe, address in ("icmp", far.address), ("tcp", f"{far.address}:8000"):
                        client.add_target(probe, address)
                    until(lambda: all(each.answering for each in client.targets()))
                    _compare_with_ping(client, far.address, delay_ms)


def _answered():
    return metric("http://127.0.0.1:7401", 'ncsd_node_target_probes_total{outcome="answered"}')


def _compare_with_ping(client, address, delay_ms):
    until(lambda: _answered() >= 2 * (1 + WINDOW))
    time.sleep(8)  # For the node to tell the server.
    # Read before ping runs, since its packets make the link release others early.
    resting = {probe: client.distance("near", probe).rtt_ms for probe in ("icmp", "tcp")}
    usual_ms = ping_ms(address, 10, 0.2, window=WINDOW)
    usual_fresh_ms = ping_ms(address, 30, Timing().burst_gap_s, window=WINDOW - 1)
    for probe, resting_ms in resting.items():
        before = _answered()
        fresh_ms = [client.distance("near", probe, max_age_s=0).rtt_ms for _ in range(30)]
        probes = round(_answered() - before)
        report(f"{probe} on demand: probes for 30 answers", probes)
        for what, ours, theirs in (
            ("at rest", resting_ms, usual_ms),
            ("on demand, median of 30", float(np.median(fresh_ms)), usual_fresh_ms),
        ):
            label = f"{probe} {what}, and ping: {ours:.2f}, {theirs:.2f} ms"
            report(label, 100 * abs(ours / theirs - 1), "%")
        report(f"{probe} on demand, lowest of 30", min(fresh_ms), "ms")
