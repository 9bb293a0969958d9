"""Matrix completion: the paper's case in memory and across daemons, and measured data."""

import asyncio
import signal
import time
from contextlib import AsyncExitStack, asynccontextmanager

import numpy as np
import psutil

from ncsd.client import Client
from ncsd.simulation.evaluator import evaluate
from ncsd.simulation.scoring import score
from ncsd.simulation.worlds import World
from ncsd.solvers.completion import Agent, complete, complete_with_agents
from ncsd.solvers.completion.central import Settings
from ncsd.solvers.completion.judged import complete_judged
from tests.fleets import eventually, free_port, live_fleet, ncsd_process
from tests.solvers import low_rank_cases as cases
from tools.bench._harness import benchmark, measured, paced, report, untimed

NAMES = [f"host-{index:02}" for index in range(50)]
SEEDS = range(5)


def paper_case(seed):
    return *cases.planted(seed), cases.scattered(NAMES, seed)


def errors_by_iteration(seed, rank, method="sor", kill_at=None):
    """The error of the agents that are left, after each of at most 1,000 iterations."""
    truth, sample, graph = paper_case(seed)
    parts = dict(zip(NAMES, np.split(sample, 50, axis=1), strict=True))
    team = {name: Agent(name, graph, parts[name], rank, method=method) for name in NAMES}
    errors = []
    while len(errors) < 1000 and (working := [a for a in team.values() if not a.finished]):
        if len(errors) == kill_at:
            working.remove(team.pop(NAMES[0]))
            for name in graph.neighbours(NAMES[0]):
                team[name].drop(NAMES[0])
        shares = {name: agent.share() for name, agent in team.items()}
        for agent in working:
            agent.step(shares)
        filled = np.hstack([agent.result().filled for agent in team.values()])
        errors.append(cases.error(filled, truth[:, -filled.shape[1] :]))
    return np.array(errors)


@untimed
def paper():
    """50 agents, 40 x 500, rank 4, 80% seen, in memory: the worst of five seeds."""
    reached = {}
    for method in ("gs", "sor"):
        runs = [errors_by_iteration(seed, 4, method) for seed in SEEDS]
        reached[method] = np.array([np.sum(run >= 1e-10) + 1 for run in runs])
        report(f"Dec-{method.upper()}: iterations to 1e-10", reached[method].max(), at_most=1000)
        report("  iterations to stop by itself", max(map(len, runs)))
        report("  error then", max(run[-1] for run in runs), at_most=1e-10)
    report("SOR's iterations over GS's", (reached["sor"] / reached["gs"]).max(), at_most=1)
    report("rank 6 assumed: error", max(errors_by_iteration(s, 6)[-1] for s in SEEDS), at_most=1e-3)
    killed = max(errors_by_iteration(seed, 4, kill_at=50)[-1] for seed in SEEDS)
    report("one agent killed at iteration 50: error of the rest", killed, at_most=1e-6)
    for label, rank, options in (
        ("Cen-GS", 4, {"method": "gs"}),
        ("Cen-SOR", 4, {"adapt_rank": False}),
        ("Cen-SOR, rank adapted from at most 10", 10, {}),
    ):
        runs = [(complete(w, rank, **options), truth) for truth, w in map(cases.planted, SEEDS)]
        report(f"{label}: iterations", max(done.iterations for done, _ in runs))
        report("  error", max(cases.error(done.filled, w) for done, w in runs), at_most=1e-10)


@untimed
def tables():
    """Measured tables at rank 8 with 40% seen: the relative error of the hidden entries."""
    for name, key in (("streams/chlorine", "data"), ("traffic/abilene2003", "traffic")):
        truth = np.load(measured(f"{name}.npz"))[key].astype(float).T
        sample = cases.hide(truth, 0.4, np.random.default_rng(0))
        for label, filled in (
            ("each row's mean", np.nanmean(sample, axis=1, keepdims=True) + 0 * truth),
            ("Cen-SOR, no shrinkage", complete(sample, 8, shrinkage=0).filled),
            ("Cen-SOR", complete(sample, 8).filled),
            ("Dec-SOR, 10 agents", complete_with_agents(sample, 8, 10).filled),
        ):
            report(f"{name}: {label}", cases.unseen_error(filled, truth, sample))


def traffic_samples():
    """Each backbone's last two days with 30% hidden, at random and in outages of three hours."""
    for name, day in (("abilene2003", 144), ("abilene2004", 288), ("geant", 96)):
        truth = np.load(measured(f"traffic/{name}.npz"))["traffic"][-2 * day :].astype(float)
        for label, length in (("at random", 1), ("in outages", day // 8)):
            sample = cases.outages(truth, 0.3, length, np.random.default_rng(0))
            yield f"{name}, {label}", truth, sample


@untimed
def traffic():
    """What ``ncsd complete`` does with no flags: the error of the hidden entries."""
    for label, truth, sample in traffic_samples():
        means = cases.fill_error(np.nanmean(sample, axis=0), truth, sample)
        judged = complete_judged(sample, None, Settings())
        report(label, cases.fill_error(judged.completion.filled, truth, sample), at_most=means)
        report("  as it reports", judged.score.error)
        report("  column means", means)


def report_score(label, result):
    figures = result.median_error, result.p90_error, result.stretch
    report(label, "{:.3f} / {:.3f} / {:.2f}".format(*figures))


@untimed
def rtts():
    """Median error / 90th percentile / stretch on planetlab169's unprobed pairs, in memory."""
    truth = np.load(measured("rtt/planetlab169.npz"))["rtt"].astype(float)
    runs = {model: evaluate(truth, model) for model in ("rnc", "refined")}
    probed = runs["refined"].probed
    rtt_ms, done = cases.complete_rtts(truth, probed, [str(i) for i in range(len(truth))])
    report_score("completion, on refined's probes", score(truth, rtt_ms, probed))
    report("  iterations", done.iterations)
    for model, run in runs.items():
        report_score(model, run.score)


@paced
def live_rtts():
    """The same by one call, to 64 live nodes with 16 references, on the first of planetlab169."""
    truth = np.load(measured("rtt/planetlab169.npz"))["rtt"].astype(float)[:64, :64]

    async def run():
        options = {"references": 16, "probe_interval_s": 0.25}
        names = [f"host-{index:02}" for index in range(64)]
        async with live_fleet(64, world=World(truth), names=names, node_options=options) as fleet:
            await asyncio.sleep(30)
            await fleet.ask(names[0]).start_fleet_completion("rtt")
            models = {
                model: await fleet.client.matrix(names, model=model, source="predicted")
                for model in ("rnc", "refined")
            }
            nodes = [fleet.ask(name) for name in names]
            jobs = [await node.completion("rtt", wait=True) for node in nodes]
            report("nodes that converged", sum(job.converged for job in jobs), at_least=64)
            rows = [(await node.completed_columns("rtt")).columns[0] for node in nodes]
            for label, table in (("completion", rows), *((m, a.rtt_ms) for m, a in models.items())):
                report_score(label, score(truth, np.array(table, float), fleet.emulator.probed))

    asyncio.run(run())


@asynccontextmanager
async def node_processes(names):
    """A server, and an ``ncsd node`` process for each name: (process, client), once positioned."""
    async with live_fleet() as fleet, AsyncExitStack() as stack:
        nodes = {}
        for name in names:
            address = f"127.0.0.1:{free_port()}"
            flags = "--name", name, "--server", fleet.url, "--listen", address
            process = stack.enter_context(ncsd_process("node", *flags))
            nodes[name] = process, await stack.enter_async_context(Client(f"http://{address}"))
            await eventually(nodes[name][1].status)
        await fleet.filled(len(names))
        yield nodes


async def live_paper_case(nodes, job, rank, kill_at=None):
    truth, sample, graph = paper_case(0)
    clients, started = {name: client for name, (_, client) in nodes.items()}, time.perf_counter()
    processes = [psutil.Process(process.popen.pid) for process, _ in list(nodes.values())[1:]]
    cpu_s = -sum(sum(process.cpu_times()[:2]) for process in processes)
    for name, part in zip(NAMES, np.split(sample, 50, axis=1), strict=True):
        layout = {"hosts": NAMES, "edges": graph.edges, "max_iterations": 1000}
        await clients[name].start_completion(job, part.T, rank=rank, **layout)
    if kill_at:
        while (await clients[NAMES[0]].completion(job)).iterations < kill_at:  # noqa: ASYNC110
            await asyncio.sleep(0.05)
        nodes[NAMES[0]][0].end(signal.SIGKILL)
        del clients[NAMES[0]]
    jobs = [await client.completion(job, wait=True) for client in clients.values()]
    columns = [c for each in clients.values() for c in (await each.completed_columns(job)).columns]
    report(
        f"{job}: time", time.perf_counter() - started, "s", at_most=60 if job == "exact" else None
    )
    cpu_s += sum(sum(process.cpu_times()[:2]) for process in processes)
    report("  CPU time of a node", cpu_s / len(processes), "s")
    report("  iterations", max(each.iterations for each in jobs))
    report("  nodes that ran out of them", sum(not each.converged for each in jobs), at_most=0)
    return cases.error(np.array(columns).T, truth[:, -len(columns) :])


@benchmark
def daemons():
    """The paper's case across 50 ``ncsd node`` processes, from the first request to the last."""

    async def run():
        async with node_processes(NAMES) as nodes:
            report("  error", await live_paper_case(nodes, "exact", 4), at_most=1e-10)
            report("  error", await live_paper_case(nodes, "rank 6 assumed", 6), at_most=1e-3)
            error = await live_paper_case(nodes, "one killed at iteration 50", 4, kill_at=50)
            report("  error of the rest", error, at_most=1e-6)

    asyncio.run(run())
