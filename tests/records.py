"""Hosts with no node behind them, registered with a real server by hand."""

import functools
import hashlib
import itertools
import math
from contextlib import aclosing

import numpy as np

from ncsd.client.transport import Call, Transport, trust
from ncsd.mesh.identity import identity_of, key_digest
from ncsd.mesh.sample import HELD, MAX_KEPT, Sample, SampleLog, Status
from ncsd.mesh.table import STEADY, Columns, code_of
from ncsd.service.records import Record
from ncsd.simulation.virtual import VirtualFleet
from ncsd.simulation.worlds import synthetic_world
from ncsd.wire.fleet import FLEET, Heartbeat, HostRecord, Lease, Records, RecordsRequest, Report

POSITIONS = 40
_SAMPLE_NUMBERS = itertools.count(step=MAX_KEPT)


@functools.cache
def positions():
    fleet = VirtualFleet(synthetic_world(POSITIONS, seed=3), sweep=0.0)
    fleet.start(*range(POSITIONS))
    fleet.run(300)
    return [fleet.published[host] for host in range(POSITIONS)]


def key_of(name):
    return hashlib.sha256(name.encode()).digest()


def record(name, place=None, **fields):
    """``place`` picks one of the positions."""
    position = None if place is None else positions()[place].to_bytes()
    fields = {"address": "127.0.0.1:9", "revision": 1, "position": position} | fields
    identity = identity_of(
        name, fields["address"], fields.get("incarnation", 0), key_digest(key_of(name))
    )
    return HostRecord(name=name, **{"identity": identity} | fields)


def enrol(registry, name, place=None, **fields):
    """Register a host with no request, and give the record that the registry holds."""
    made = Record(record(name, place, **fields), registry.clock())
    registry.put(made, key_digest(key_of(name)))
    return made


@functools.cache
def identity(host):
    """Of a record or a duty; or of a name, if that host has the default address."""
    return record(host).identity if isinstance(host, str) else host.identity


def rows_of(links, at=0.0):
    """``links`` has, by what ``identity`` takes, an RTT or None for unreachable."""
    codes = [code_of(rtt_ms or math.inf) + STEADY for rtt_ms in links.values()]
    others = np.array([*map(identity, links)], np.uint64)
    return Columns(others, np.array(codes, np.uint32), np.full(len(codes), at))


def report_of(links, **fields):
    """With all of a host's rows."""
    rows = rows_of(links)
    return Report(rows=rows.pack(0), whole=True, checksum=rows.checksum(), **fields)


def samples_of(outcomes, ago_s=0.0):
    """A report's fields. Each outcome is a host, and how many probes of it were lost in a row."""
    log = SampleLog(next(_SAMPLE_NUMBERS))
    for host, failures in outcomes:
        ended = (Status.LOST,) if failures else (Status.ANSWERED, 10.0)
        log.add(identity(host), Sample("", -ago_s, *ended), 10.0, failures or HELD)
    return dict(zip(("first", "samples"), log.report(0), strict=True))


async def post(url, route, body, reply, token=None, tls_ca=None):
    transport = Transport([url], token=lambda: token, tls=trust(tls_ca), timeout_s=30)
    async with aclosing(transport):
        return await transport.ask(Call("POST", f"{FLEET}/{route}", body=body), reply)


async def register(
    url, name, place=None, links=None, *, key=None, token=None, tls_ca=None, **fields
):
    """``links`` are all its rows, by name. A host that is yet to come has the default address."""
    if links:
        asked = RecordsRequest(held=dict.fromkeys(links))
        known = (await post(url, "records", asked, Records, token, tls_ca)).records
        by_name = {each.name: each for each in known}
        links = {by_name.get(other, other): rtt_ms for other, rtt_ms in links.items()}
    published = record(name, place, **fields)
    beat = Heartbeat(
        name=name,
        key=key or key_of(name),
        record=published,
        revision=published.revision,
        report=report_of(links or {}),
    )
    return await post(url, "heartbeat", beat, Lease, token, tls_ca)


async def renew(url, name, revision=1, **fields):
    """The host's rows stay as they are."""
    beat = Heartbeat(name=name, key=key_of(name), revision=revision, **fields)
    return await post(url, "heartbeat", beat, Lease)
