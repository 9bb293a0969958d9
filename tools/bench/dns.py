"""DNS from real daemons at their default settings: after a death, and beside dnsmasq."""

import asyncio
import random
import re
import sys
import tempfile
import time
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path

import psutil
import pytest

from ncsd.simulation.swarm.lone import PLACES, place_of
from ncsd.simulation.worlds import synthetic_world
from tests.fleets import eventually, free_port
from tests.resolvers import curl_through_dnsmasq, dnsmasq, output_of, values
from tools.bench._harness import Lacking, benchmark, paced, program, report
from tools.bench._live import NCSD, cpu_s, get, megabytes, positioned, running, server, until

_WEB = "web.role.nearest.ncsd"
_WORLD = 1
_LOAD_S = 4


def _node(url, name, host, *flags):
    where = "--server", url, "--name", name, "--listen", f"{host}:{free_port()}"
    return running(*NCSD, "node", *where, *flags)


def _replicas(count):
    """Names whose emulated RTTs from ``app`` are clearly apart, nearest first."""
    row = synthetic_world(PLACES, seed=_WORLD).rtt_ms[place_of("app")]
    chosen, last_ms = [], 3.0
    for rtt_ms, name in sorted((row[place_of(f"web-{n}")], f"web-{n}") for n in range(300)):
        if rtt_ms > 1.5 * last_ms:
            chosen.append(name)
            last_ms = rtt_ms
    return chosen[:count]


@paced
def failover():
    """curl through dnsmasq, as the nearest of five web hosts is killed again and again."""
    _failover()


@paced
def failover_unprobed():
    """The same, if the asking node hardly probes those hosts, as in a large fleet."""
    _failover("--probe-interval", 60)


def _failover(*flags):
    names, port, web_port = _replicas(5), free_port(), free_port()
    world, page = ("--emulate-world", _WORLD), f"http://{_WEB}:{web_port}/"
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        hub, url = stack.enter_context(server())
        flags = *flags, *world, f"--dns-listen=127.0.0.1:{port}"
        stack.enter_context(_node(url, "app", "127.0.1.1", *flags))
        hosts = {}
        for number, name in enumerate(names, 2):
            (root := folder / name).mkdir()
            (root / "index.html").write_text(name)
            host = f"127.0.1.{number}"
            web = sys.executable, "-m", "http.server", "-b", host, "-d", root, web_port
            node = _node(url, name, host, *world, "--tag", "role=web")
            hosts[name] = stack.enter_context(node), stack.enter_context(running(*web))
        until(lambda: positioned(url) == 1 + len(names))

        async def run():
            async with curl_through_dnsmasq(folder, port) as curl:

                async def reaches(name):
                    return await curl(page) == name

                await eventually(lambda: reaches(names[0]))
                for dying, heir in pairwise(names):
                    if alone := dying in names[2:]:
                        if hub.poll() is None:
                            hub.kill()
                            await asyncio.sleep(12)
                    else:  # the worst moment is just after a heartbeat
                        until(lambda name=dying: get(f"{url}/v1/hosts/{name}")["age_s"] < 0.3)
                    assert (found := await curl(page)) == dying, f"reached {found!r}, not {dying}"
                    for process in hosts[dying]:
                        process.kill()
                    died_at = time.monotonic()
                    await eventually(lambda name=heir: reaches(name))
                    label = f"the next nearest is reached, the server {'down' if alone else 'up'}"
                    report(label, time.monotonic() - died_at, "s", at_most=30)

        _run(run())


@benchmark
def speed():
    """Queries a second over UDP from dnsperf, and the CPU time of each."""
    dnsperf, rng = program("dnsperf"), random.Random(0)
    ports, unlimited = [free_port() for _ in range(3)], ("--rate-limit", 10_000_000)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        # Queries that differ in their letter case are each parsed and answered afresh.
        cased = ("".join(rng.choice((c, c.upper())) for c in _WEB) for _ in range(100_000))
        (folder / "the same query").write_text(f"{_WEB} A\n")
        (folder / "no two alike").write_text("".join(f"{name} A\n" for name in cased))
        hub, url = stack.enter_context(server(f"--dns-listen=127.0.0.1:{ports[0]}", *unlimited))
        flags = f"--dns-listen=127.0.0.1:{ports[1]}", *unlimited
        node = stack.enter_context(_node(url, "app", "127.0.0.1", *flags))
        plain = stack.enter_context(_node(url, "web", "127.0.1.2", "--tag", "role=web"))
        until(lambda: positioned(url) == 2)

        async def load(label, process, port):
            async def answers():
                return await values(port, _WEB) == ["127.0.1.2"]

            await eventually(answers)
            for kind in "the same query", "no two alike":
                before_s = cpu_s(process)
                target = "-s", "127.0.0.1", "-p", port
                text = await output_of(
                    dnsperf, *target, "-d", folder / kind, "-l", _LOAD_S, "-q", 64
                )
                good = int(re.search(r"NOERROR (\d+)", text)[1])
                sent = int(re.search(r"Queries sent: +(\d+)", text)[1])
                report(f"{label}, {kind}: answers", round(good / _LOAD_S), "/s")
                report(f"{label}, {kind}: CPU each", 1e6 * (cpu_s(process) - before_s) / good, "us")
                report(f"{label}, {kind}: lost or failed", sent - good, at_most=0)

        async def run():
            report("a node's memory for DNS", megabytes(node) - megabytes(plain), "MB")
            await load("node", node, ports[1])
            await load("server", hub, ports[0])
            async with dnsmasq("127.0.0.1", ports[2], f"--host-record={_WEB},127.0.1.2") as other:
                await load("dnsmasq", psutil.Process(other.pid), ports[2])

        _run(run())


def _run(coroutine):
    try:
        asyncio.run(coroutine)
    except pytest.skip.Exception as reason:
        raise Lacking(reason.msg) from None
