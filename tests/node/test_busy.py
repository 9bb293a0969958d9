"""More queries through a node than its line to the server takes."""

import asyncio
from collections import Counter
from contextlib import asynccontextmanager

import aiohttp
import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from ncsd.service.process import raise_open_file_limit
from tests.fleets import eventually, http, live_fleet

QUERIES = 400


@asynccontextmanager
async def node_behind_proxy(hold):
    """The proxy awaits ``hold`` with each request's path before it passes the request on."""
    raise_open_file_limit()
    unlimited = aiohttp.TCPConnector(limit=0)
    async with live_fleet(lease_s=4) as fleet, aiohttp.ClientSession(connector=unlimited) as onward:

        async def relay(request):
            body = await request.read()
            await hold(request.path)
            url, headers = fleet.url + request.raw_path, request.headers
            async with onward.request(request.method, url, data=body, headers=headers) as reply:
                data = await reply.read()
                return web.Response(body=data, status=reply.status, content_type=reply.content_type)

        async with RawTestServer(relay) as proxy:
            node = await fleet.add("a", servers=(f"127.0.0.1:{proxy.port}",))
            await fleet.filled(1)
            yield node.url
            await node.stop()


async def test_a_burst_through_a_distant_server_is_answered():
    async def hold(path):
        await asyncio.sleep(1 if path == "/v1/events" else 0)

    async with node_behind_proxy(hold) as url:
        replies = await asyncio.gather(*(http("GET", f"{url}/v1/events") for _ in range(QUERIES)))
        assert Counter(reply.status for reply in replies) == {200: QUERIES}


@pytest.mark.slow
async def test_a_busy_node_says_so_and_its_heartbeats_go_on(caplog):
    seen, release = Counter(), asyncio.Event()

    async def hold(path):
        seen[path] += 1
        if path == "/v1/summary":
            await release.wait()

    async with node_behind_proxy(hold) as url:
        asked = [asyncio.create_task(http("GET", f"{url}/v1/summary")) for _ in range(QUERIES)]
        try:
            await eventually(lambda: seen["/v1/summary"] >= 100)
            beats = seen["/v1/fleet/2/heartbeat"]
            await eventually(lambda: seen["/v1/fleet/2/heartbeat"] > beats + 2, within_s=15)
            await eventually(lambda: sum(t.done() for t in asked) + seen["/v1/summary"] == QUERIES)
            refused = [task.result() for task in asked if task.done()]
            assert {(r.status, b"this node is busy" in r.body) for r in refused} == {(429, True)}
            assert b'"problems":[]' in (await http("GET", f"{url}/v1/status")).body
        finally:
            release.set()
            replies = await asyncio.gather(*asked)
        assert b"is down" not in b"".join(reply.body for reply in replies)
        assert "is down" not in caplog.text
