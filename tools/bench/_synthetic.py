"""Synthetic hosts for a real server: full-sized records, with no node behind them."""

import asyncio
import dataclasses
import functools
import hashlib
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from ncsd.client.transport import Call, Transport
from ncsd.mesh.identity import identity_of, key_digest
from ncsd.positioning.model.sizes import POINT
from ncsd.simulation.virtual import VirtualFleet
from ncsd.simulation.worlds import synthetic_world
from ncsd.wire.fleet import FLEET, Heartbeat, HostRecord, Lease, Report
from tests.support import program

_MODELS = 100
_AT_ONCE = 32


@functools.cache
def _models():
    """Real positions, from a small fleet in virtual time."""
    world = synthetic_world(_MODELS, seed=0)
    fleet = VirtualFleet(world, sweep=0.0)
    fleet.start(*range(_MODELS))
    fleet.run(700)
    return [(position, world.tags[host]) for host, position in fleet.published.items()]


def name(index):
    return f"host-{index}"


def key(index):
    return hashlib.sha256(name(index).encode()).digest()


def address(index):
    """On loopback, where nothing listens."""
    return f"127.1.{index // 250 % 250}.{1 + index % 250}:9"


def identity(index):
    return identity_of(name(index), address(index), 0, key_digest(key(index)))


def record(index, revision=1):
    """One of the real positions, moved by a few milliseconds."""
    rng = np.random.default_rng([index, revision])
    position, tags = _models()[index % len(_models())]
    numbers = position._numbers.copy()
    numbers[POINT] += rng.normal(0, 2, numbers[POINT].shape)
    return HostRecord(
        name=name(index),
        address=address(index),
        tags=(*tags, "world=synthetic"),
        position=dataclasses.replace(position, _numbers=numbers).to_bytes(),
        sweeps=True,
        revision=revision,
    )


def heartbeat(index, published=None, revision=1, **report):
    """A renewal with a full report, which also publishes the record if there is one."""
    audits = tuple((0.02 * ((index + turn) % 9), (index + turn) % 10 > 0) for turn in range(8))
    body = Heartbeat(
        name=name(index),
        key=key(index),
        record=published,
        revision=revision,
        report=Report(audits=audits, **report),
    )
    return Call("POST", f"{FLEET}/heartbeat", body=body)


def connect(url, token=None):
    return Transport([url], token=lambda: token, tls=True, timeout_s=60)


async def fill(url, count, *, first=0, token=None):
    """Register the hosts from ``first`` up to ``count``. Give the server a long --lease."""
    _models()
    transport, waiting = connect(url, token), iter(range(first, count))

    async def register():
        for index in waiting:
            await transport.ask(heartbeat(index, record(index)), Lease)

    try:
        await asyncio.gather(*(register() for _ in range(_AT_ONCE)))
    finally:
        await transport.aclose()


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


def wrk(url, path, count, connections, seconds):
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
