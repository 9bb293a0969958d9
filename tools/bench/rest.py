"""What a node costs at rest: ``ncsd node`` processes in a swarm, each behind a counted link."""

import itertools
import time
from contextlib import contextmanager

import numpy as np

from ncsd.node import NodeSettings
from ncsd.node.fleet.fetcher import _REFRESH_S
from ncsd.simulation.swarm.lone import PLACES, place_of
from ncsd.simulation.swarm.scenario import Faults, Scenario
from ncsd.simulation.swarm.workers import Workers
from ncsd.simulation.worlds import World, synthetic_world
from tests.networks.lab import Lab
from tests.processes import running, until
from tests.support import NCSD
from tools.bench._harness import benchmark, report
from tools.bench._live import cpu_s, get, megabytes, metric, positioned, server

_SEED = 0
_WINDOW_S = 90
_SOAK_MINUTES = 5
_SOAK_INTERVAL_S = 0.02


def _scenario(size, churn):
    """Hosts at the places where --emulate-world puts their names, no two at one place."""
    named = {}
    for index in itertools.takewhile(lambda _: len(named) < size, itertools.count()):
        named.setdefault(place_of(f"host-{index}"), f"host-{index}")
    whole, places = synthetic_world(PLACES, seed=_SEED), list(named)
    world = World(whole.rtt_ms[np.ix_(places, places)], jitter=whole.jitter, loss=whole.loss)
    return Scenario(world=world, names=list(named.values()), seed=_SEED, faults=Faults(churn=churn))


@contextmanager
def _fleet(size, *node_flags, churn=0.0):
    """Gives two watched nodes: the first to start, a landmark, and the first that is not one."""
    scenario, watched = _scenario(size, churn), {}
    order = scenario.start_order
    with Lab() as lab, (hub := lab.host(site := lab.site())).inside(), Workers(scenario) as workers:
        _, url = lab.enter_context(server("--insecure", host=hub.address))
        template = NodeSettings(servers=(url,), listen=f"{hub.address}:0", insecure=True)

        def watch(role, row):
            space = lab.host(site)
            flags = (
                "--name",
                scenario.names[row],
                "--listen",
                space.address,
                "--emulate-world",
                _SEED,
            )
            with space.inside():
                command = *NCSD, "node", "--server", url, "--insecure", *flags, *node_flags
                watched[role] = lab.enter_context(running(*command)), space
            until(lambda: get(f"http://{space.address}:7401/readyz"))

        watch("landmark", order[0])
        middle = max(34, size // 2)
        workers.start(order[1:middle], template)
        until(lambda: positioned(url) >= (0.7 if churn else 1) * middle)
        watch("ordinary node", order[middle])
        workers.start(order[middle + 1 :], template)
        until(lambda: churn or positioned(url) == size)
        yield url, watched


def _probes_sent(space):
    return get(f"http://{space.address}:7401/v1/status")["node"]["probes_sent"]


def _publications(url, span_s):
    """How many records the fleet publishes in so long. Nodes then fetch those of their peers."""
    before = metric(url, series := "ncsd_server_publications_total")
    time.sleep(span_s)
    return round(metric(url, series) - before)


def _is_resting(space):
    before = _probes_sent(space)
    time.sleep(10)
    return _probes_sent(space) - before < 13


@benchmark
def node():
    """CPU, memory and traffic in fleets of 50 and 500."""
    for size in (50, 500):
        with _fleet(size) as (url, watched):
            until(lambda url=url, size=size: _publications(url, _REFRESH_S) <= size / 25, 900)
            time.sleep(_REFRESH_S)
            until(lambda: all(_is_resting(space) for _, space in watched.values()))
            before = {role: (cpu_s(p), s.traffic()) for role, (p, s) in watched.items()}
            report(f"{size}: records published meanwhile", _publications(url, _WINDOW_S))
            for role, (process, space) in watched.items():
                used_s = cpu_s(process) - before[role][0]
                received, sent = np.subtract(space.traffic(), before[role][1]) / _WINDOW_S / 1000
                report(f"{size}, {role}: CPU", 100 * used_s / _WINDOW_S, "%")
                report(f"{size}, {role}: memory", megabytes(process), "MB")
                label = f"{size}, {role}: traffic ({sent:.2f} out, {received:.2f} in)"
                report(label, float(sent + received), "kB/s")


@benchmark
def soak():
    """50 times the usual probes for five minutes, while a fifth of 50 hosts crash each minute."""
    with _fleet(50, "--probe-interval", _SOAK_INTERVAL_S, churn=0.2) as (_, watched):
        time.sleep(60)
        samples, sent = [], [[_probes_sent(space) for _, space in watched.values()]]
        for _ in range(_SOAK_MINUTES):
            for _ in range(60):
                samples.append([(megabytes(p), p.num_fds()) for p, _ in watched.values()])
                time.sleep(1)
            sent.append([_probes_sent(space) for _, space in watched.values()])
        first, last = np.median(samples[:60], axis=0), np.median(samples[-60:], axis=0)
        for role, each_minute, (grown_mb, files) in zip(
            watched, np.diff(sent, axis=0).T.tolist(), last - first, strict=True
        ):
            report(f"{role}: probes sent", sum(each_minute))
            report(f"{role}: probes sent in its slowest minute", min(each_minute))
            report(f"{role}: memory, last minute less first", float(grown_mb), "MB")
            report(f"{role}: open files, last minute less first", float(files))
