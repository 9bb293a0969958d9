"""One server with very many synthetic records."""

import asyncio
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import uvloop

from ncsd.client.transport import Transport
from ncsd.server.registry import HEARTBEATS_PER_LEASE, MAX_HEARTBEAT_RATE
from ncsd.server.settings import ServerSettings
from ncsd.wire.fleet import Lease
from tests.fleets import free_port
from tools.bench import _synthetic
from tools.bench._harness import benchmark, program, report
from tools.bench._live import cpu_s, get, megabytes, running, server

# Hosts at rest publish next to never, so this is on the safe side.
_PUBLISH_EVERY_S = 600
_LOAD_S = 15

_EMPTY_HANDLER = """
import sys, uvloop
from aiohttp import web

async def empty(request):
    return web.Response()

app, loop = web.Application(), uvloop.new_event_loop()
app.router.add_get("/v1/distance", empty)
web.run_app(app, host="127.0.0.1", port=int(sys.argv[1]), access_log=None, loop=loop)
"""
_RANDOM_PATH = """
request = function()
  local path = string.format("{path}", math.random({count}) - 1, math.random({count}) - 1)
  return wrk.format("GET", path)
end
done = function(summary, latency)
  local errors = summary.errors
  print("result", summary.requests / summary.duration * 1e6, latency:percentile(99) / 1000,
        errors.status + errors.timeout + errors.read + errors.connect)
end
"""


def _wrk(url, path, count, connections, seconds):
    """Requests a second, and the 99th percentile of their time in ms."""
    with tempfile.TemporaryDirectory() as folder:
        (script := Path(folder, "random.lua")).write_text(
            _RANDOM_PATH.replace("{path}", path).replace("{count}", str(count))
        )
        command = program("wrk"), "-t1", f"-c{connections}", f"-d{seconds}s", "-s", script, url
        output = subprocess.check_output(command, text=True)
    rate, p99_ms, errors = map(float, re.search(r"result(.*)", output)[1].split())
    if errors:
        raise RuntimeError(f"wrk met {errors:.0f} errors:\n{output}")
    return rate, p99_ms


def _steady_calls(count):
    """What a fleet of this size sends in the time of the run, in random order."""
    rng = np.random.default_rng(0)
    rate = min(count * HEARTBEATS_PER_LEASE / ServerSettings.lease_s, MAX_HEARTBEAT_RATE)
    hosts = rng.integers(count, size=int(rate * _LOAD_S)).tolist()
    publishing = int(count / _PUBLISH_EVERY_S * _LOAD_S)
    calls = [_synthetic.heartbeat(h, _synthetic.record(h, count)) for h in hosts[:publishing]]
    calls += map(_synthetic.heartbeat, hosts[publishing:])
    return [calls[index] for index in rng.permutation(len(calls))]


async def _send_evenly(url, calls):
    """Each on a new connection, as heartbeats come in a large fleet."""
    transport = Transport([url], token=lambda: None, tls=True, timeout_s=60, keep_alive=False)
    started = time.monotonic()
    async with asyncio.TaskGroup() as tasks:
        for turn, call in enumerate(calls):
            await asyncio.sleep(max(0, started + _LOAD_S * turn / len(calls) - time.monotonic()))
            tasks.create_task(transport.ask(call, Lease))
    await transport.aclose()
    return time.monotonic() - started


@benchmark
def records():
    """Memory, /v1/nearest and steady publishing, from 1,000 to 100,000 hosts."""
    with tempfile.TemporaryDirectory() as folder:
        flags, filled = ("--lease", 3600, "--state-dir", folder), 0
        with server(*flags) as (process, url):
            for count in (1000, 10_000, 30_000, 100_000):
                uvloop.run(_synthetic.fill(url, count, first=filled))
                filled, calls = count, _steady_calls(count)
                _, p99_ms = _wrk(url, "/v1/nearest?from=host-%d", count, 1, 8)
                report(f"{count:,}: /v1/nearest, 99th percentile", p99_ms, "ms", at_most=10)
                before_s = cpu_s(process)
                took_s = uvloop.run(_send_evenly(url, calls))
                share = (cpu_s(process) - before_s) / took_s * max(1, took_s / _LOAD_S)
                report(
                    f"{count:,}: {len(calls) / _LOAD_S:.0f} calls a second",
                    share,
                    "cores",
                    at_most=1,
                )
                report(f"{count:,}: memory", megabytes(process), "MB", at_most=1000)
        report("state on disk", sum(f.stat().st_size for f in Path(folder).iterdir()) / 1e6, "MB")
        started = time.monotonic()
        with server(*flags) as (_, url):
            report("start with that state", time.monotonic() - started, "s")
            report("hosts restored", get(f"{url}/v1/status")["fleet"]["positioned"], at_least=count)


@benchmark
def distance():
    """/v1/distance on random pairs of 10,000 hosts under wrk, beside an empty aiohttp handler."""
    count, port, path = 10_000, free_port(), "/v1/distance?from=host-%d&to=host-%d"
    with server("--lease", 3600) as (_, url), running(sys.executable, "-c", _EMPTY_HANDLER, port):
        uvloop.run(_synthetic.fill(url, count))
        urls = url, f"http://127.0.0.1:{port}"
        for connections in (32, 128):
            # Short runs in turn, so that both meet the same changes in the machine's speed.
            rates = np.array(
                [[_wrk(u, path, count, connections, 1)[0] for u in urls] for _ in range(11)]
            )
            ours, empty = np.median(rates, axis=0)
            label = f"{connections} connections: {ours:,.0f} a second beside {empty:,.0f}"
            report(label, 100 * float(np.median(rates[:, 0] / rates[:, 1])), "%", at_least=38)
