"""How long the largest requests keep a daemon's event loop from anything else."""

import asyncio
import json
import multiprocessing
import resource
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import aiohttp
import msgpack
import numpy as np

from ncsd.client import Client
from ncsd.client.transport import Call, trust
from ncsd.node import NodeSettings, run_node
from ncsd.server import ServerSettings, run_server
from ncsd.service.process import run_until_signalled
from ncsd.service.tasks import background
from ncsd.wire.codec import JSON, MSGPACK
from ncsd.wire.fleet import Heartbeat, Lease
from tests.certificates import self_signed
from tests.fleets import eventually, free_port
from tests.records import POSITIONS, key_of, record
from tools.bench._harness import report, speed_test
from tools.bench._live import keep_to_one_core

GOAL_MS = 50
# A virtual machine that returns free memory to its host has page faults forty times as slow.
PAGE_FAULTS_MS = 200
SPAWN = multiprocessing.get_context("spawn")


def _serve(run, settings, longest_s):
    """A gap counts only as far as the process was running, which leaves out other programs.

    ``longest_s`` gets it without the kernel's time, and with it. A wait, as for a disk, is in
    neither.
    """

    def clocks():
        user_s = resource.getrusage(resource.RUSAGE_SELF).ru_utime
        return np.array([time.perf_counter(), user_s, time.process_time()])

    async def tick():
        while True:
            before = clocks()
            await asyncio.sleep(0.001)
            wall_s, *cpu_s = clocks() - before
            longest_s[:] = np.maximum(longest_s[:], np.minimum(wall_s, cpu_s)).tolist()

    async def main(stop):
        async with run(settings), background(tick()):
            await stop.wait()

    keep_to_one_core()  # or its threads would run on while the loop awaits a core
    run_until_signalled(main)


@contextmanager
def watched(run, settings):
    longest_s = SPAWN.RawArray("d", 2)
    process = SPAWN.Process(target=_serve, args=(run, settings, longest_s))
    process.start()
    try:
        yield longest_s
    finally:
        process.kill()
        process.join()


async def largest_requests(folder, tls):
    rng, options = np.random.default_rng(0), self_signed(folder) if tls else {}
    listens = [f"127.0.0.1:{free_port()}" for _ in range(3)]
    server, node, other = (f"http{'s' * tls}://{listen}" for listen in listens)
    shared = {"servers": (server,), **options}
    with (
        watched(
            run_server, ServerSettings(listen=listens[0], lease_s=3600, **options)
        ) as at_server,
        watched(
            run_node, NodeSettings(name="a", listen=listens[1], state_dir=folder / "a", **shared)
        ) as at_node,
        watched(run_node, NodeSettings(name="b", listen=listens[2], **shared)),
    ):
        async with (
            Client(server, tls_ca=options.get("tls_ca")) as fleet,
            Client(node, tls_ca=options.get("tls_ca")) as a,
            Client(other, tls_ca=options.get("tls_ca")) as b,
            aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(ssl=trust(options.get("tls_ca")))
            ) as web,
        ):

            async def ask(url, body, media, status):
                headers = {"Content-Type": media, "Accept": media}
                data = body and (json.dumps(body) if media == JSON else msgpack.packb(body))
                method = "POST" if body else "GET"
                async with web.request(method, url, data=data, headers=headers) as reply:
                    assert reply.status == status, await reply.read()
                    await reply.read()

            async def measure(label, work, longest_s=at_node):
                longest_s[:] = 0, 0
                await work
                await asyncio.sleep(0.1)
                user_ms, all_ms = (round(1000 * gap_s) for gap_s in longest_s)
                report(f"{label}: user time", user_ms, "ms", at_most=GOAL_MS)
                report(f"{label}: CPU time", all_ms, "ms", at_most=GOAL_MS, short_by=PAGE_FAULTS_MS)

            async def both(label, url, body=None, status=200, longest_s=at_node):
                for media in JSON, MSGPACK:
                    work = ask(url, body, media, status)
                    await measure(f"{label}, {media.partition('/')[2]}", work, longest_s)

            async def over_socket(body):
                async with web.ws_connect(f"{node}/v1/streams/s/socket", max_msg_size=0) as socket:
                    await socket.send_json(body)
                    assert "updates" in await socket.receive_json()

            async def job(name, columns, rank):
                for client in a, b:
                    settings = {"rank": rank, "hosts": ["a", "b"], "max_iterations": 3}
                    await client.start_completion(name, columns, patience_s=600, **settings)
                assert (await a.completion(name, wait=True)).state == "done"

            await eventually(lambda: a.distance(None, "b"))
            await a.create_stream("s", dimension=100_000, rank=10)
            push, batch = f"{node}/v1/streams/s/vectors", rng.normal(size=(10, 100_000)).tolist()
            sparse = [{"indices": [*range(100_000)], "values": row} for row in batch[:8]]
            await both("a push of a million entries", push, {"vectors": batch})
            await both("a sparse one", push, {"vectors": sparse})
            await both("one too large", push, {"vectors": [[0] * 100_000] * 75}, 413)
            await measure("a million entries on the WebSocket", over_socket({"vectors": batch}))
            await both("a subspace of a million", f"{node}/v1/streams/s/subspace")
            await measure("a job of rank 64", job("wide", rng.normal(size=(32, 15_625)), 64))
            await measure("a job of 50,000 rows", job("tall", rng.normal(size=(10, 50_000)), 10))
            await both("its columns", f"{node}/v1/completions/tall/columns")

            hosts = [f"h{host}" for host in range(1000)]
            for host, name in enumerate(hosts):
                beat = Heartbeat(name=name, key=key_of(name), record=record(name, host % POSITIONS))
                await fleet._transport.ask(Call("POST", "/v1/fleet/heartbeat", body=beat), Lease)
            for where, url, longest_s in ("server", server, at_server), ("node", node, at_node):
                for label, path, body in (
                    ("a matrix of 1,000 hosts", "matrix", {"hosts": hosts}),
                    ("a page of 1,000 hosts", "hosts?limit=1000", None),
                    ("the nearest 1,000", "nearest?from=h0&k=1000", None),
                ):
                    await both(f"{where}: {label}", f"{url}/v1/{path}", body, 200, longest_s)


@speed_test
def plain():
    """The most CPU time between two turns of the loop, at the limits of each route."""
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(largest_requests(Path(folder), tls=False))


@speed_test
def tls():
    """The same, with TLS."""
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(largest_requests(Path(folder), tls=True))
