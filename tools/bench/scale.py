"""One server with very many synthetic hosts, under every kind of call that nodes make."""

import asyncio
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import uvloop

from ncsd.agent import recruiter
from ncsd.client.transport import Call, Transport
from ncsd.limits import MAX_PAIRS
from ncsd.mesh.sample import HELD, Sample, SampleLog, Status
from ncsd.mesh.table import AUDIT, STEADY, Columns, code_of
from ncsd.node.fleet import fetcher
from ncsd.server import ServerSettings
from ncsd.server.registry import HEARTBEATS_PER_LEASE, MAX_HEARTBEAT_RATE
from ncsd.wire.fleet import FLEET, Credentials, Draw, Lease, Reachability, Records, RecordsRequest
from ncsd.wire.problems import ApiError
from tests.fleets import free_port
from tests.processes import running
from tools.bench import _synthetic
from tools.bench._harness import benchmark, report
from tools.bench._live import cpu_s, get, megabytes, server

_LOAD_S = 20
# All on the safe side: hosts at rest publish next to never, few results are news, and a host asks
# to have its address checked only when nobody probes it.
_PUBLISH_EVERY_S = 3600
_NEWS_A_SECOND = 0.05
_CHECK_EVERY_S = 36_000
_LIFE_S = 86_400
# The rounds in which a host's results arrive, so that its row grows as it would in a fleet.
_ROUNDS = 4
_REFERENCES, _WANTED = 32, 64


class SweptFleet:
    """Synthetic hosts, each with results for those that follow it in a ring."""

    def __init__(self, count):
        self.count = count
        self.held = min(count // 2, MAX_PAIRS, ServerSettings.max_pairs // count) + _REFERENCES
        self.identities = np.array(
            [_synthetic.identity(index) for index in range(count)], np.uint64
        )

    def report(self, index, start=0, stop=None, news=True, **fields):
        stop = self.held if stop is None else stop
        peers = (index + 1 + np.arange(stop)) % self.count
        codes = code_of(20) + (peers * 7919 + index) % 10**6 + AUDIT * (peers % 3 == 0)
        codes[:_REFERENCES] += STEADY
        rows = Columns(self.identities[peers], codes.astype(np.uint32), np.full(stop, -600.0))
        sent = rows.where(slice(start, None)).pack(0) * news
        return {"rows": sent, "checksum": rows.checksum(), "drift": 0.03} | fields

    def samples(self, index, span_s):
        """A probe a second, each answered."""
        log = SampleLog(0)
        for turn in range(round(span_s)):
            peer = int(self.identities[(index + 1 + turn % self.held) % self.count])
            log.add(peer, Sample("", turn, Status.ANSWERED, 21.0), 20.0, HELD)
        return log.report(span_s)[1]

    def filling(self, rounds):
        for index in range(self.count):
            yield _synthetic.heartbeat(index, _synthetic.record(index))
        for turn in range(rounds):
            start, stop = (self.held * each // rounds for each in (turn, turn + 1))
            for index in range(self.count):
                yield _synthetic.heartbeat(index, **self.report(index, start, stop))

    def at_rest(self):
        """What the fleet sends in the time of the run, at the rates that the nodes' code sets."""
        rng, count = np.random.default_rng(0), self.count
        beats = min(count * HEARTBEATS_PER_LEASE / ServerSettings.lease_s, MAX_HEARTBEAT_RATE)
        paced_s = fetcher._REFRESH_S * max(1, count / fetcher._PACED_ABOVE_HOSTS)
        scout_s = recruiter.SCOUT_EVERY * max(1, paced_s - fetcher._REFRESH_S)

        def hosts(rate):
            return rng.integers(count, size=max(1, round(rate * _LOAD_S))).tolist()

        def own(index):
            return {"name": _synthetic.name(index), "key": _synthetic.key(index)}

        def draw(index, kind, size):
            position = _synthetic.record(index).position
            body = Draw(**own(index), kind=kind, count=size, position=position)
            return Call("POST", f"{FLEET}/draw", body=body), Records

        for index in hosts(beats):
            news = rng.poisson(_NEWS_A_SECOND * count / beats)
            sweep = self.report(
                index,
                max(self.held - news, 0),
                wanted=_WANTED,
                samples=self.samples(index, count / beats),
            )
            yield "heartbeats", _synthetic.heartbeat(index, **sweep), Lease
        for index in hosts(count / _PUBLISH_EVERY_S):
            sweep = self.report(index, news=False)
            yield (
                "publications",
                _synthetic.heartbeat(index, _synthetic.record(index), **sweep),
                Lease,
            )
        for _ in hosts(count / paced_s):
            held = dict.fromkeys(
                map(_synthetic.name, rng.integers(count, size=32).tolist()), (1, 0)
            )
            yield (
                "refreshes",
                Call("POST", f"{FLEET}/records", body=RecordsRequest(held=held)),
                Records,
            )
        for index in hosts(count / scout_s):
            yield "scouts", *draw(index, "near", recruiter.SCOUTS)
        for index in hosts(count / _CHECK_EVERY_S):
            yield (
                "checks",
                Call("POST", f"{FLEET}/check", body=Credentials(**own(index))),
                Reachability,
            )
        for index in hosts(count / _LIFE_S):  # the draws of a host that joins
            for kind, size in [("random", 16), *[("random", 24)] * 2, *[("near", 9)] * 3]:
                yield "joins' draws", *draw(index, kind, size)


async def _fill(url, calls):
    transport = _synthetic.connect(url)

    async def send():
        for call in calls:
            await transport.ask(call, Lease)

    await asyncio.gather(*(send() for _ in range(64)))
    await transport.aclose()


async def _send_evenly(url, calls):
    """Each on a new connection, as calls come in a large fleet. Gives the time and the failures."""
    transport = Transport([url], token=lambda: None, tls=True, timeout_s=60, keep_alive=False)
    started, failed = time.monotonic(), []

    async def send(call, reply):
        try:
            await transport.ask(call, reply)
        except ApiError as error:
            failed.append(error)

    async with asyncio.TaskGroup() as tasks:
        for turn, (_, call, reply) in enumerate(calls):
            await asyncio.sleep(max(0, started + _LOAD_S * turn / len(calls) - time.monotonic()))
            tasks.create_task(send(call, reply))
        took_s = time.monotonic() - started
    await transport.aclose()
    return took_s, len(failed)


def _run(count, rounds):
    fleet = SweptFleet(count)
    with tempfile.TemporaryDirectory() as folder:
        flags = "--lease", 3600, "--state-dir", folder
        with server(*flags) as (process, url):
            uvloop.run(_fill(url, fleet.filling(rounds)))
            calls = list(fleet.at_rest())
            calls = [calls[index] for index in np.random.default_rng(0).permutation(len(calls))]
            kinds = Counter(kind for kind, *_ in calls)
            report(
                "calls a second",
                ", ".join(f"{n / _LOAD_S:.3g} {kind}" for kind, n in kinds.items()),
            )
            before_s = cpu_s(process)
            took_s, failed = uvloop.run(_send_evenly(url, calls))
            report(
                f"CPU, with the calls sent in {took_s:.0f} s",
                (cpu_s(process) - before_s) / _LOAD_S,
                "cores",
            )
            report("calls that failed", failed)
            report(f"memory with {count * fleet.held:,} pairs", megabytes(process), "MB")
            share = get(f"{url}/v1/status")["fleet"]["measured"]["share"]
            report("share of all pairs measured", share)
            path = "/v1/nearest?from=host-%d"
            runs_ms = [_synthetic.wrk(url, path, count, 1, 5)[1] for _ in range(5)]
            label, usual_ms = "/v1/nearest, 99th percentile", float(np.median(runs_ms))
            report(f"{label}: median of five runs", usual_ms, "ms")
            report(f"{label}: the worst of them", max(runs_ms), "ms")
            process.terminate()
            process.wait()
        report("state on disk", sum(f.stat().st_size for f in Path(folder).iterdir()) / 1e6, "MB")
        started = time.monotonic()
        with server(*flags) as (_, url):
            report("start with that state", time.monotonic() - started, "s")
            report("hosts restored", get(f"{url}/v1/status")["fleet"]["positioned"])


@benchmark
def every_pair():
    """5,000 hosts, with every pair measured."""
    _run(5000, _ROUNDS)


@benchmark
def most_hosts():
    """100,000 hosts, each with as many pairs as the default budget allows."""
    _run(100_000, 1)


_EMPTY_HANDLER = """
import sys, uvloop
from aiohttp import web

async def empty(request):
    return web.Response()

app, loop = web.Application(), uvloop.new_event_loop()
app.router.add_get("/v1/distance", empty)
web.run_app(app, host="127.0.0.1", port=int(sys.argv[1]), access_log=None, loop=loop)
"""


@benchmark
def distance():
    """/v1/distance on random pairs of 10,000 hosts under wrk, beside an empty aiohttp handler."""
    count, port, path = 10_000, free_port(), "/v1/distance?from=host-%d&to=host-%d"
    with server("--lease", 3600) as (_, url), running(sys.executable, "-c", _EMPTY_HANDLER, port):
        uvloop.run(_synthetic.fill(url, count))
        urls = url, f"http://127.0.0.1:{port}"
        for connections in 32, 128:
            # Short runs in turn, so that both meet the same changes in the machine's speed.
            rates = np.array(
                [
                    [_synthetic.wrk(u, path, count, connections, 1)[0] for u in urls]
                    for _ in range(15)
                ]
            )
            ours, empty = np.median(rates, axis=0)
            label = f"{connections} connections: {ours:,.0f} a second beside {empty:,.0f}"
            share = 100 * float(np.median(rates[:, 0] / rates[:, 1]))
            report(label, share, "%")
