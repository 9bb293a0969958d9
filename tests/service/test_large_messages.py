"""The largest requests and replies, on real daemons."""

import asyncio
import json
import socket
import time
from contextlib import contextmanager

import aiohttp
import msgpack
import psutil
import pytest

from ncsd.service import listener
from ncsd.wire.codec import JSON, MSGPACK, PACKED
from tests.fleets import eventually, http, live_fleet
from tests.records import POSITIONS, register
from tests.support import lacking

both = pytest.mark.parametrize("media", [JSON, MSGPACK])


@pytest.fixture
async def fleet():
    async with live_fleet(lease_s=600) as fleet:
        await fleet.add("a")
        await fleet.ask("a").create_stream("s", dimension=100_000, rank=2)
        fleet.stream = f"{fleet.nodes['a'].url}/v1/streams/s"
        yield fleet


@contextmanager
def mostly_off_the_loop():
    loop, everything = time.thread_time(), time.process_time()
    yield
    assert time.thread_time() - loop < (time.process_time() - everything) / 3


async def post(url, data, media):
    return await http("POST", url, data=data, headers={"Content-Type": media, "Accept": media})


def sent(body, media):
    return json.dumps(body).encode() if media == JSON else msgpack.packb(body)


def received(reply, media):
    assert int(reply.headers["Content-Length"]) == len(reply.body)
    return json.loads(reply.body) if media == JSON else msgpack.unpackb(reply.body)


@both
async def test_a_large_push_is_not_the_loops_work(fleet, media):
    rows = [[float(row + entry) for entry in range(100_000)] for row in range(6)]
    data = sent({"vectors": rows}, media)
    with mostly_off_the_loop():
        reply = await post(f"{fleet.stream}/vectors", data, media)
    assert [update["filled"] for update in received(reply, media)["updates"]] == rows


async def test_a_large_matrix_is_not_the_work_of_either_loop(fleet):
    for place in range(POSITIONS):
        await register(fleet.url, f"h{place}", place)
    hosts = [f"h{place}" for place in range(POSITIONS)]
    small = await eventually(lambda: fleet.ask("a").matrix(hosts))
    for media in JSON, MSGPACK:
        data = sent({"hosts": hosts * 25}, media)
        with mostly_off_the_loop():
            reply = await post(f"{fleet.nodes['a'].url}/v1/matrix", data, media)
        assert received(reply, media)["rtt_ms"] == [row * 25 for row in small.rtt_ms] * 25


async def test_an_oversized_push_is_refused_by_its_count_on_both_routes(fleet):
    data = sent({"vectors": [[0] * 100_000] * 30}, MSGPACK)
    problems = [json.loads((await post(f"{fleet.stream}/vectors", data, MSGPACK)).body)]
    async with aiohttp.ClientSession() as web, web.ws_connect(f"{fleet.stream}/socket") as line:
        await line.send_bytes(data)
        problems.append(await line.receive_json())
    assert [(p["status"], "2,100,000 values" in p["detail"]) for p in problems] == [(413, True)] * 2


async def test_the_client_reads_the_same_tables_from_bytes_as_others_do_from_lists(fleet):
    node, url = fleet.ask("a"), fleet.nodes["a"].url
    await node.start_completion("j", [[1.0, None, 3.0], [2.0, None, None]], rank=1, hosts=["a"])
    await node.completion("j", wait=True)
    for path, field, read in (
        ("streams/s/subspace", "basis", lambda: node.subspace("s")),
        ("completions/j/columns", "columns", lambda: node.completed_columns("j")),
    ):
        table = getattr(await read(), field)
        for media in JSON, MSGPACK:
            reply = await http("GET", f"{url}/v1/{path}", headers={"Accept": media})
            assert received(reply, media)[field] == table
        reply = await http("GET", f"{url}/v1/{path}", headers={"Accept": PACKED})
        assert {type(row) for row in received(reply, PACKED)[field]} == {bytes}


async def test_a_head_request_for_a_large_reply_gets_no_body(fleet):
    reader, writer = await asyncio.open_connection("127.0.0.1", fleet.nodes["a"].port)
    writer.write(b"HEAD /v1/streams/s/subspace HTTP/1.0\r\n\r\n")
    head, _, body = (await reader.read()).partition(b"\r\n\r\n")
    assert (head.split()[1], body) == (b"200", b"")
    writer.close()


@pytest.mark.parametrize(
    "requests",
    [
        b"",
        b"GET /healthz HTT",
        b"GET /v1/streams/s/subspace HTTP/1.1\r\nHost: localhost\r\n\r\n" * 4,
    ],
    ids=["silent", "unfinished", "unread"],
)
async def test_a_connection_that_is_left_idle_is_closed(requests, monkeypatch, caplog):
    if requests.endswith(b"\n") and not hasattr(socket, "TCP_USER_TIMEOUT"):
        lacking("this system has no TCP_USER_TIMEOUT")
    monkeypatch.setattr(listener, "IDLE_CONNECTION_S", 1)

    def is_held():
        return mine in [each.raddr for each in psutil.Process().net_connections()]

    async with live_fleet() as fleet:
        await fleet.add("a")
        async with aiohttp.ClientSession() as web:
            stream = {"name": "s", "dimension": 100_000, "rank": 2}
            await web.post(f"{fleet.nodes['a'].url}/v1/streams", json=stream)
        with socket.create_connection(("127.0.0.1", fleet.nodes["a"].port)) as line:
            line.sendall(requests)
            mine = line.getsockname()
            await eventually(is_held)
            await eventually(lambda: not is_held(), within_s=20)
    assert not [record for record in caplog.records if record.exc_info]
