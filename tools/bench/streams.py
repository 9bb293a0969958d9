"""GROUSE: the paper's cases, measured data, sparse completion, and a node under load."""

import asyncio
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import aiohttp
import numpy as np
import psutil
import scipy.sparse
from scipy.linalg import expm

from ncsd.service.tasks import background
from ncsd.solvers.grouse import Tracker
from ncsd.solvers.grouse.filler import Filler, ranks_to_try
from tests.fleets import eventually, http
from tests.solvers import low_rank_cases as cases
from tests.support import NCSD
from tools.bench._harness import benchmark, measured, report, speed_test, untimed
from tools.bench._live import keep_to_one_core
from tools.bench.completion import node_processes, traffic_samples

N, D, SEEN = 700, 10, 0.17
# A child inherits its parent's peak memory, so a small process stands between.
_WITH_USAGE = """
import resource, subprocess, sys
subprocess.check_call(sys.argv[1:])
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1000)
"""


def flags(tracker, rows):
    return [index for index, row in enumerate(rows) if tracker.update(row).changed]


@untimed
def paper():
    """n = 700, d = 10, 17% seen, the default step: the worst of five seeds."""
    needed = []
    for seed in range(5):
        rng, tracker = np.random.default_rng(100 + seed), Tracker(N, D, seed=seed)
        truth = cases.subspace(rng, N, D)
        while not cases.distance(tracker.basis, truth) < 1e-6 and tracker.vectors < 10_000:
            flags(tracker, cases.vectors(rng, truth, 10, SEEN))
        needed.append(tracker.vectors)
    report("vectors to a subspace error of 1e-6", max(needed), at_most=3000)

    spin, first = np.triu(rng.normal(size=(N, N)), 1), truth
    rotation, lags = expm(1e-5 * (spin - spin.T)), []
    for _ in range(4000):
        truth = rotation @ truth
        tracker.update(cases.vectors(rng, truth, 1, SEEN)[0])
        lags.append(cases.distance(tracker.basis, truth))
    report("rotating by 1e-5 a vector: error, at its worst", max(lags))
    report("  error of a tracker that stood still", cases.distance(first, truth))


@untimed
def changes():
    """The same, with a new subspace every 3,500 vectors, ten times."""
    for noise in (0, 1e-3, 1e-2):
        rng, tracker, delays, false, errors = np.random.default_rng(1), Tracker(N, D), [], 0, []
        for part in range(11):
            truth = cases.subspace(rng, N, D)
            raised = flags(tracker, cases.vectors(rng, truth, 3500, SEEN, noise))
            delays += [raised.pop(0) + 1 if raised else 3500] if part else []
            false += len(raised)
            errors.append(cases.distance(tracker.basis, truth))
        report(f"noise {noise}: longest wait for a flag", max(delays), "vectors", at_most=20)
        report("  false alarms in 10,000", 1e4 * false / tracker.vectors, at_most=0.999)
        report("  error before the next change", np.max(errors), at_most=None if noise else 1e-6)


@untimed
def million():
    """A million noisy updates at n = 700, d = 10."""
    rng, tracker, worst = np.random.default_rng(2), Tracker(N, D), 0.0
    truth = cases.subspace(rng, N, D)
    while tracker.vectors < 1_000_000:
        flags(tracker, cases.vectors(rng, truth, 999, SEEN, 1e-3))
        worst = np.maximum(worst, cases.skew(tracker.basis))  # which keeps a NaN
    report("|U'U - I|, at its worst", worst, at_most=1e-8)
    report("false alarms", tracker.changes, at_most=99)


def papers_grouse(sample, rank, eta, seed):
    """Algorithm 1 as published, with a constant step in the data's own units."""
    u, filled = cases.subspace(np.random.default_rng(seed), sample.shape[1], rank), []
    for vector in sample:
        seen = ~np.isnan(vector)
        w = np.linalg.lstsq(u[seen], vector[seen])[0]
        p = u @ w
        r = np.nan_to_num(vector - p)
        filled.append(p + r)
        if (sigma := (norm_r := np.linalg.norm(r)) * (norm_w := np.linalg.norm(w))) > 0:
            move = np.sin(sigma * eta) * r / norm_r + (np.cos(sigma * eta) - 1) * p / norm_w
            u = u + np.outer(move, w / norm_w)
    return np.array(filled)


@untimed
def chlorine():
    """Rank 6, 20% seen, one pass: the relative error of the hidden entries, mean of three seeds."""
    truth = np.load(measured("streams/chlorine.npz"))["data"].astype(float)
    samples = [cases.hide(truth, 0.2, np.random.default_rng(seed)) for seed in range(3)]

    def mean_error(fill):
        errors = [cases.unseen_error(fill(s, i), truth, s) for i, s in enumerate(samples)]
        return float(np.mean(errors))

    def ours(**options):
        def fill(sample, seed):
            tracker = Tracker(166, 6, seed=seed, **options)
            return np.array([tracker.update(row).filled for row in sample])

        return mean_error(fill)

    constant = min(ours(step="constant", rate=rate) for rate in np.geomspace(0.02, 4, 16))
    published = min(
        mean_error(lambda sample, seed, eta=eta: papers_grouse(sample, 6, eta, seed))
        for eta in np.geomspace(1e-3, 1, 19)
    )
    report("the best of 16 constant steps", constant)
    report("the best of 19 with the algorithm as published", published)
    report("the default step", ours(), at_most=min(constant, published))


@untimed
def traffic():
    """What ``ncsd track`` does with no flags: the error of the hidden entries."""
    for label, truth, sample in traffic_samples():
        trackers = [Tracker(truth.shape[1], rank) for rank in ranks_to_try(truth.shape[1])]
        filler = Filler(trackers, plain=False, non_negative=False, seed=0)
        filled = np.array([filler.update(row).filled for row in sample])
        means = np.nancumsum(sample, axis=0) / np.cumsum(~np.isnan(sample), axis=0).clip(1)
        report(label, cases.fill_error(filled, truth, sample))
        report("  as it reports", filler.score.error)
        report("  column means of the rows so far", cases.fill_error(means, truth, sample))
        report("  it says that it beats them", filler.score.beats_column_means)


@speed_test
def sparse():
    """``ncsd complete --sparse`` on 5,000 x 20,000, rank 5, 0.6% seen: the whole command."""
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(5000, 5)), rng.normal(size=(20_000, 5))
    rows, columns = np.divmod(rng.choice(10**8, 600_000, replace=False), 20_000)
    values = np.einsum("ij,ij->i", left[rows], right[columns])
    with tempfile.TemporaryDirectory() as folder:
        given, out = Path(folder, "in.npz"), Path(folder, "out.npz")
        scipy.sparse.save_npz(given, scipy.sparse.coo_array((values, (rows, columns))))
        command = [*NCSD, "complete", given, "--sparse", "--rank", "5", "--out", out, "--json"]
        started = time.perf_counter()
        output = subprocess.check_output([sys.executable, "-c", _WITH_USAGE, *command])
        summary, cpu_s, peak_mb = output.rsplit(maxsplit=2)
        report("time", time.perf_counter() - started, "s", at_most=8)
        report("CPU time", float(cpu_s), "s")
        report("peak memory", float(peak_mb), "MB", at_most=500)
        report("passes", json.loads(summary)["iterations"])
        found = dict(np.load(out))
    # The norm of A B' is that of the product of their triangular factors.
    a, b = np.hstack([found["left"], -left]), np.hstack([found["right"], right])
    norms = [np.linalg.qr(x, "r") @ np.linalg.qr(y, "r").T for x, y in ((a, b), (left, right))]
    report("relative error", np.linalg.norm(norms[0]) / np.linalg.norm(norms[1]), at_most=1.1e-4)


async def rates(node, push, batches):
    """By the clock, and by the CPU time of client and node, which other programs disturb less."""

    def clocks():
        return np.array([time.perf_counter(), time.process_time() + sum(node.cpu_times()[:2])])

    started = clocks()
    for batch in batches:
        await push(batch)
    return sum(map(len, batches)) / (clocks() - started)


@speed_test
def endpoint():
    """Vectors a second at n = 700, d = 10, client and node on one core; best of five."""
    rng = np.random.default_rng(3)
    rows = cases.vectors(rng, cases.subspace(rng, N, D), 3000, SEEN, 1e-3)
    tracker, batches = Tracker(N, D), np.split(rows, 15)
    bodies = {id(b): json.dumps({"vectors": b.tolist()}).replace("NaN", "null") for b in batches}

    async def in_process(batch):
        return [tracker.update(row) for row in batch]

    async def run():
        async with node_processes(["a"]) as nodes:
            process, node = psutil.Process(nodes["a"][0].popen.pid), nodes["a"][1]
            await node.create_stream("s", dimension=N, rank=D)
            url = f"http://{(await node.status()).node.address}/v1/streams/s/vectors"

            async def as_json(batch):
                async with web.post(url, data=bodies[id(batch)], raise_for_status=True) as reply:
                    await reply.read()

            async with aiohttp.ClientSession() as web, node.stream_socket("s") as socket:
                ways = {
                    "in process": (in_process, batches),
                    "batches of 200, the Python client": (lambda b: node.push("s", b), batches),
                    "batches of 200, JSON, not parsed": (as_json, batches),
                    "batches of 200, WebSocket": (socket.push, batches),
                    "singly, HTTP": (lambda b: node.push("s", b), np.split(rows[:500], 500)),
                    "singly, WebSocket": (socket.push, np.split(rows[:500], 500)),
                }
                runs = [[await rates(process, *way) for way in ways.values()] for _ in range(5)]
        best = np.max(runs, axis=0)
        for label, (by_clock, by_cpu) in zip(ways, best, strict=True):
            goal = round(best[0, 0] / 2) if label.startswith("batches") else None
            slack = 0.05 * best[0, 0] if "JSON" in label else 0
            report(label, round(by_clock), "/s", at_least=goal, short_by=slack)
            report("  by CPU time", round(by_cpu), "/s")

    # A core that was idle can be slow for a while. On two cores, client and node would idle in
    # turns, and only the tracker in process would run at full speed.
    keep_to_one_core()
    asyncio.run(run())


async def watch_queries(node, label, seconds):
    """Ask for a distance 50 times a second, and see what the node's own probes measure."""
    before, latencies, rtts = (await node.status()).node, [], []
    deadline = time.perf_counter() + seconds
    while (started := time.perf_counter()) < deadline:
        rtts.append((await node.distance(None, "b")).rtt_ms)
        latencies.append(1000 * (time.perf_counter() - started))
        await asyncio.sleep(0.02)
    after = (await node.status()).node
    report(f"{label}: /v1/distance, median", np.median(latencies), "ms")
    report("  99th percentile", np.quantile(latencies, 0.99), "ms", at_most=100)
    report("  probes a second", (after.probes_sent - before.probes_sent) / seconds, at_least=0.8)
    report("  probes lost", after.probes_lost - before.probes_lost, at_most=0)
    highest = max(*rtts, *(reference.rtt_ms for reference in after.references))
    report("  loopback RTT as measured, at its highest", highest, "ms", at_most=0.5)


async def is_resting(node):
    before = (await node.status()).node.probes_sent
    await asyncio.sleep(3)
    return (await node.status()).node.probes_sent - before <= 4


@benchmark
def load():
    """A node of three, at rest and then while jobs and a stream both run flat out."""
    rng = np.random.default_rng(4)
    batch = cases.vectors(rng, cases.subspace(rng, N, D), 200, SEEN, 1e-3)
    parts, jobs = np.split(cases.planted(0, 1000, 900, 30, 0.1)[1], 3, axis=1), []

    async def push_for_ever(address):
        body = json.dumps({"vectors": batch.tolist()}).replace("NaN", "null")
        while True:
            reply = await http("POST", f"http://{address}/v1/streams/s/vectors", data=body)
            assert reply.status == 200, reply.status

    async def start_job(nodes):
        jobs.append(name := f"job-{len(jobs)}")
        for (_, client), part in zip(nodes.values(), parts, strict=True):
            await client.start_completion(name, part.T, rank=30, hosts=[*nodes])

    async def complete_for_ever(nodes):
        """A job can converge before the load is over. Another then takes its place."""
        while True:
            job = await nodes["a"][1].completion(jobs[-1], wait=True)
            assert (job.state, job.dropped) == ("done", {}), job
            await start_job(nodes)

    async def run():
        async with node_processes("abc") as nodes:
            node = nodes["a"][1]
            await eventually(lambda: is_resting(node), 120)
            await watch_queries(node, "at rest", 15)
            await node.create_stream("s", dimension=N, rank=D)
            await start_job(nodes)
            address = (await node.status()).node.address
            async with background(complete_for_ever(nodes), push_for_ever(address)):
                # An RTT is picked from a peer's last ten samples, which must all be of the load.
                await watch_queries(node, "loaded", 30)
            found = await node.completions()
            report("  vectors taken meanwhile", (await node.streams())[0].vectors, at_least=1)
            report("  iterations run meanwhile", sum(job.iterations for job in found), at_least=1)
            report("  neighbours dropped", sum(len(job.dropped) for job in found), at_most=0)

    asyncio.run(run())
