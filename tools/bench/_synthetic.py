"""Synthetic hosts for a real server: full-sized records, with no node behind them."""

import asyncio
import dataclasses
import functools
import hashlib

import numpy as np

from ncsd.client.transport import Call, Transport
from ncsd.positioning.model.sizes import POINT
from ncsd.simulation.virtual import VirtualFleet
from ncsd.simulation.worlds import synthetic_world
from ncsd.wire.fleet import Heartbeat, HostRecord, Lease, Links, Report

_MODELS = 100
_LINKS = 32
_AT_ONCE = 32


@functools.cache
def _models():
    """Real positions, from a small fleet in virtual time."""
    world = synthetic_world(_MODELS, seed=0)
    fleet = VirtualFleet(world)
    fleet.start(*range(_MODELS))
    fleet.run(700)
    return [(position, world.tags[host]) for host, position in fleet.published.items()]


def name(index):
    return f"host-{index}"


def record(index, count, revision=1):
    """One of the real positions, moved by a few milliseconds, with 32 links to other hosts."""
    rng = np.random.default_rng([index, revision])
    position, tags = _models()[index % len(_models())]
    numbers = position._numbers.copy()
    numbers[POINT] += rng.normal(0, 2, numbers[POINT].shape)
    others = dict.fromkeys(rng.integers(count, size=_LINKS).tolist())
    rtt_ms = rng.uniform(20, 200, len(others))
    return HostRecord(
        name=name(index),
        address=f"127.0.0.1:{1024 + index % 9000}",
        tags=(*tags, "world=synthetic"),
        position=dataclasses.replace(position, _numbers=numbers).to_bytes(),
        links=Links(
            names=tuple(map(name, others)),
            rtt_ms=rtt_ms.tolist(),
            low_ms=rtt_ms.tolist(),
            high_ms=(1.05 * rtt_ms).tolist(),
            loss=(0.0,) * len(others),
        ),
        revision=revision,
    )


def heartbeat(index, published=None, revision=1):
    """A renewal with a full report, which also publishes the record if there is one."""
    audits = tuple((0.02 * ((index + turn) % 9), (index + turn) % 10 > 0) for turn in range(8))
    body = Heartbeat(
        name=name(index),
        key=hashlib.sha256(name(index).encode()).digest(),
        record=published,
        revision=revision,
        report=Report(audits=audits),
    )
    return Call("POST", "/v1/fleet/heartbeat", body=body)


def connect(url, token=None):
    return Transport([url], token=lambda: token, tls=True, timeout_s=60)


async def fill(url, count, *, first=0, token=None):
    """Register the hosts from ``first`` up to ``count``. Give the server a long --lease."""
    _models()
    transport, waiting = connect(url, token), iter(range(first, count))

    async def register():
        for index in waiting:
            await transport.ask(heartbeat(index, record(index, count)), Lease)

    try:
        await asyncio.gather(*(register() for _ in range(_AT_ONCE)))
    finally:
        await transport.aclose()
