"""200 live nodes through kill -9 and a partition, with every answer checked all the while."""

import random
import shutil
import sqlite3
import subprocess
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from ncsd.node import NodeSettings
from ncsd.simulation.scoring import score
from ncsd.simulation.swarm.scenario import Faults, Scenario
from ncsd.simulation.swarm.workers import Workers
from ncsd.simulation.worlds import synthetic_world
from tests.fleets import free_port
from tests.redis_server import RedisServer
from tools.bench._harness import paced, program, report
from tools.bench._lab import Lab
from tools.bench._live import get, metric, positioned, server, until
from tools.bench._questions import Examiner

_NODES = 200
_SETTLE_S = 45
_RECOVERY_S = 60
_OUTAGE_S = 15
_KNOWN = 200
# Nodes find a server that is back within about this long.
_RETURN_S = 6
# The far side has 127.0.0.2, and reaches the server there too.
_PARTITION = """
table ip cut {
  chain out {
    type filter hook output priority 0;
    ip daddr 127.0.0.2 meta l4proto tcp drop
    ip saddr 127.0.0.1 ip daddr 127.0.0.2 drop
    ip saddr 127.0.0.2 ip daddr 127.0.0.1 drop
  }
}
"""


class Trial:
    """The swarm, and a thread that asks its nodes on every query route and judges the answers."""

    def __init__(self, workers, scenario, url):
        self.workers, self.scenario, self.url = workers, scenario, url
        self.alive = set(range(_NODES))
        self.outcomes = Counter()
        self.examiner = Examiner(scenario, random.Random(0))
        self.server_is_down = False
        self.silent = set()  # hosts that cannot be asked

    def hosts(self):
        return get(f"{self.url}/v1/hosts?limit=1000")["hosts"]

    def answers(self):
        """All predictions, NaN for dead hosts; None while a live host or pair has no answer."""
        rows = sorted(self.alive)
        asked = {"hosts": [self.scenario.names[row] for row in rows]}
        if any(None in row for row in get(f"{self.url}/v1/matrix", asked)["rtt_ms"]):
            return None
        found = get(f"{self.url}/v1/matrix", asked | {"source": "predicted"})
        matrix = np.full((_NODES, _NODES), np.nan)
        matrix[np.ix_(rows, rows)] = np.array(found["rtt_ms"], float)
        return [matrix]

    def settle(self):
        until(lambda: positioned(self.url) == _NODES)
        time.sleep(_SETTLE_S)
        self.addresses = {host["name"]: host["address"] for host in self.hosts()}

    @contextmanager
    def fault(self, label):
        """The block does the harm and ends it. A minute later, accuracy must be back."""
        (before,), stop = until(self.answers), threading.Event()
        self.outcomes.clear()
        known = [self._question() for _ in range(_KNOWN)]
        self.outcomes.update(map(self._ask, known))
        del self.outcomes["good"]  # these were answered before the fault
        with ThreadPoolExecutor(1) as pool:
            asker = pool.submit(self._keep_asking, stop, known)
            try:
                yield
                ended = time.monotonic()
                until(self.answers)
                waited_s = time.monotonic() - ended
                report(f"{label}: every live pair first answered", waited_s, "s", at_most=60)
                time.sleep(max(0, ended + _RECOVERY_S - time.monotonic()))
            finally:
                stop.set()
        asker.result()
        # A kill tells only once leases have run out, so the first answer is no proof.
        answers = self.answers()
        report(f"{label}: every live pair answered after 60 s", int(bool(answers)), at_least=1)
        (after,) = answers or until(self.answers)
        before[np.isnan(after)] = np.nan
        was, now = (
            score(self.scenario.world.rtt_ms, m, self.workers.probed) for m in (before, after)
        )
        for key in ("median_error", "p90_error"):
            ratio = getattr(now, key) / getattr(was, key)
            report(f"{label}: {key} after 60 s, over before", ratio, at_most=1.1)
        status = get(f"{self.url}/v1/status")["fleet"]
        report(f"{label}: landmarks", status["landmarks"], at_least=32)
        report(f"{label}: answers checked", self.outcomes["good"], at_least=100)
        report(f"{label}: wrong answers and errors", self.outcomes["wrong"], at_most=0)
        report(f"{label}: refused, though it could be known", self.outcomes["refused"], at_most=0)
        report(f"{label}: rightly refused", self.outcomes["excused"])

    def _question(self):
        alive = sorted(self.alive)
        return self.examiner.question(random.choice(sorted(self.alive - self.silent)), alive)

    def _ask(self, question):
        return question.outcome(f"http://{self.addresses[self.scenario.names[question.rows[0]]]}")

    def _keep_asking(self, stop, known):
        """By turns, a question that the node has answered before and a new one."""
        while not stop.wait(0.03):
            for kind, question in ("known", random.choice(known)), ("new", self._question()):
                rows, was_down = set(question.rows), self.server_is_down
                if question.rows[0] in self.silent or not rows <= self.alive:
                    continue
                outcome = self._ask(question)
                excused = rows & self.examiner.cut or (
                    kind == "new" and (was_down or self.server_is_down)
                )
                if question.rows[0] in self.alive - self.silent:
                    self.outcomes["excused" if outcome == "refused" and excused else outcome] += 1
                    if outcome != "good" and not (excused and outcome == "refused"):
                        print(f"    {outcome}: {kind} {question.path}")

    def kill(self, process, rows):
        self.alive -= set(rows)
        self.examiner.cut |= set(rows)
        process.kill()


def _scenario():
    names = [f"host-{row}" for row in range(_NODES)]
    return Scenario(world=synthetic_world(_NODES, seed=0), names=names, seed=0, faults=Faults())


def _stored_names(folder):
    with tempfile.TemporaryDirectory() as copy:
        shutil.copytree(folder, copy, dirs_exist_ok=True)
        with closing(sqlite3.connect(Path(copy, "server.sqlite"))) as database:
            return {name for (name,) in database.execute("SELECT name FROM hosts")}


@paced
def one_server():
    """kill -9 of the server, a partition, then kill -9 of every landmark and of 30% more."""
    scenario, nft = _scenario(), program("nft")
    landmarks, doomed, rest = np.split(scenario.start_order, [32, 32 + _NODES * 3 // 10])
    with Lab() as lab, lab.space().inside(), Workers(scenario) as workers:
        folder, port = lab.enter_context(tempfile.TemporaryDirectory()), free_port()

        def start_server():
            flags = "--insecure", "--state-dir", folder
            return lab.enter_context(server(*flags, host="0.0.0.0", port=port))

        process, url = start_server()
        near = NodeSettings(servers=(url,), listen="127.0.0.1:0")
        far = replace(near, servers=(f"127.0.0.2:{port}",), listen="127.0.0.2:0")
        of_landmarks = workers.start(landmarks.tolist(), near)
        until(lambda: positioned(url) == 32)
        of_doomed = workers.start(doomed.tolist(), far)
        workers.start(rest.tolist(), near)
        (trial := Trial(workers, scenario, url)).settle()

        with trial.fault("server killed"):
            trial.server_is_down = True
            process.kill()
            process.wait()
            lost = set(scenario.names) - _stored_names(folder)
            report("server killed: registrations lost", len(lost), at_most=0)
            time.sleep(_OUTAGE_S)
            start_server()
            time.sleep(_RETURN_S)
            trial.server_is_down = False
        with trial.fault("30% cut off for 40 s"):
            trial.examiner.cut, trial.silent = set(doomed.tolist()), set(doomed.tolist())
            time.sleep(0.5)
            subprocess.run([nft, "-f", "-"], input=_PARTITION, text=True, check=True)
            time.sleep(40)
            report("30% cut off for 40 s: hosts left meanwhile", positioned(url), at_most=140)
            subprocess.run([nft, "delete", "table", "ip", "cut"], check=True)
            trial.silent = set()
        trial.examiner.cut = set()
        with trial.fault("every landmark killed"):
            chosen = {host["name"] for host in trial.hosts() if host["landmark"]}
            victims = {scenario.names[row] for row in landmarks}
            report("every landmark killed: landmarks spared", len(chosen - victims), at_most=0)
            trial.kill(of_landmarks, landmarks.tolist())
        with trial.fault("30% killed"):
            trial.kill(of_doomed, doomed.tolist())


@paced
def redis():
    """Two servers on one Redis: Redis restarts empty, then the leading server is killed."""
    scenario = _scenario()
    program("redis-server")
    with RedisServer() as store, ExitStack() as stack, Workers(scenario) as workers:
        servers = [stack.enter_context(server("--store", store.url)) for _ in range(2)]
        template = NodeSettings(servers=tuple(url for _, url in servers), listen="127.0.0.1:0")
        for first in range(2):
            workers.start(scenario.start_order[first::2], template)
        (trial := Trial(workers, scenario, servers[1][1])).settle()

        with trial.fault("Redis restarted"):
            store.kill()
            time.sleep(_OUTAGE_S)
            store.start()
        with server("--store", store.url) as (_, url):
            report(
                "Redis restarted: hosts that a new server finds", positioned(url), at_least=_NODES
            )
        servers.sort(key=lambda pair: not _leads(pair[1]))
        trial.url = servers[1][1]
        with trial.fault("leading server killed"):
            servers[0][0].kill()
        report("leading server killed: the other leads", int(_leads(trial.url)), at_least=1)


def _leads(url):
    return metric(url, "ncsd_server_leader") == 1
