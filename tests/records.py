"""Hosts with no node behind them, registered with a real server by hand."""

import functools
import hashlib
from contextlib import aclosing

from ncsd.client.transport import Call, Transport, trust
from ncsd.simulation.virtual import VirtualFleet
from ncsd.simulation.worlds import synthetic_world
from ncsd.wire.fleet import Heartbeat, HostRecord, Lease, Links

POSITIONS = 40


@functools.cache
def positions():
    fleet = VirtualFleet(synthetic_world(POSITIONS, seed=3), sweep=0.0)
    fleet.start(*range(POSITIONS))
    fleet.run(300)
    return [fleet.published[host] for host in range(POSITIONS)]


def key_of(name):
    return hashlib.sha256(name.encode()).digest()


def record(name, place=None, links=None, **fields):
    """``place`` picks one of the positions; ``links`` maps names to RTTs, or to None."""
    links = links or {}
    position = None if place is None else positions()[place].to_bytes()
    spread = tuple(rtt or 0 for rtt in links.values())
    return HostRecord(
        name=name,
        links=Links(
            names=tuple(links),
            rtt_ms=tuple(links.values()),
            low_ms=spread,
            high_ms=spread,
            loss=(0,) * len(links),
        ),
        **{"address": "127.0.0.1:9", "revision": 1, "position": position} | fields,
    )


async def post(url, route, body, reply, token=None, tls_ca=None):
    transport = Transport([url], token=lambda: token, tls=trust(tls_ca), timeout_s=30)
    async with aclosing(transport):
        return await transport.ask(Call("POST", f"/v1/fleet/{route}", body=body), reply)


async def register(
    url, name, place=None, links=None, *, key=None, token=None, tls_ca=None, **fields
):
    published = record(name, place, links, **fields)
    beat = Heartbeat(
        name=name, key=key or key_of(name), record=published, revision=published.revision
    )
    return await post(url, "heartbeat", beat, Lease, token, tls_ca)


async def renew(url, name, revision=1, **fields):
    beat = Heartbeat(name=name, key=key_of(name), revision=revision, **fields)
    return await post(url, "heartbeat", beat, Lease)
