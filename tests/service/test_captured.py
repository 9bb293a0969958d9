"""What an onlooker gets from the calls between daemons, and proofs behind a balancer."""

import asyncio
import itertools
import socket
from contextlib import AsyncExitStack, aclosing, asynccontextmanager
from urllib.parse import quote, unquote

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer
from yarl import URL

from ncsd.client import Unavailable
from ncsd.client.transport import Call, Transport
from ncsd.server import ServerSettings
from ncsd.service.access import Access, Guard
from ncsd.service.listener import bind, serving
from ncsd.service.operations import OperationRoutes
from ncsd.service.routes import route
from ncsd.wire.addresses import Address
from ncsd.wire.proofs import MAX_SERVERS_AT_ONCE, Prover
from ncsd.wire.status import Health
from ncsd.wire.tokens import TokenFile
from tests.fleets import eventually, http, live_fleet

TOKEN, WRITE = "the-fleet-token", Call("POST", "/write", body=Health())


@pytest.fixture
def token_file(tmp_path):
    (tmp_path / "token").write_text(TOKEN)
    return tmp_path / "token"


@asynccontextmanager
async def balancer(urls):
    """Serves under /ncsd, takes the URLs in turn, and respells each path as nginx does."""
    seen, turns = [], itertools.cycle(urls)

    async def relay(request):
        path, mark, query = request.raw_path.removeprefix("/ncsd").partition("?")
        target, body = quote(unquote(path)) + mark + query, await request.read()
        headers = dict(request.headers) | {"Host": "ncsd.example"}
        url = URL(next(turns) + target, encoded=True)
        reply = await http(request.method, url, headers=headers, data=body or None)
        seen.append((request.method, url, headers, body, reply.status))
        return web.Response(body=reply.body, status=reply.status, headers=reply.headers)

    async with RawTestServer(relay) as proxy:
        yield f"http://127.0.0.1:{proxy.port}/ncsd", seen


class Clocked:
    """A daemon with one route, and a clock that the test sets."""

    def __init__(self, token_file, now):
        self.now, self._settings = now, ServerSettings(token_file=token_file)

    @route("POST", "/write", Access.WRITE)
    async def write(self, body: Health) -> Health:
        return body

    def serving(self):
        bound = bind(Address("127.0.0.1", 0), socket.SOCK_STREAM)
        guard = Guard(self._settings, lambda: self.now)
        return serving(bound, self._settings, guard, OperationRoutes("server", str, []), [self])


@asynccontextmanager
async def balanced(token_file, count):
    """Daemons whose clocks are years apart, and a caller of their balancer."""
    daemons = [Clocked(token_file, 1e8 * at + 7 * at) for at in range(count)]
    async with AsyncExitStack() as stack:
        urls = [(await stack.enter_async_context(each.serving())).url for each in daemons]
        url, seen = await stack.enter_async_context(balancer(urls))
        prover = Prover.for_servers(TokenFile(token_file))
        async with aclosing(Transport([url], prover=prover, tls=True, timeout_s=30)) as caller:
            yield daemons, caller, seen


@pytest.mark.parametrize("open_reads", [False, True])
async def test_a_node_sends_no_token_even_for_a_users_query(token_file, open_reads):
    options = {"token_file": token_file, "open_reads": open_reads}
    async with (
        live_fleet(target_networks=("127.0.0.0/8",), **options) as fleet,
        balancer([fleet.url]) as (url, seen),
    ):
        for name in "a", "b.é &=%41":
            await fleet.add(name, servers=(url,))
        await fleet.filled(2)
        node = fleet.ask("a")
        assert [each.to for each in await node.nearest(None, among=[name])] == [name]
        await node.add_target("d.b é", f"127.0.0.1:{fleet.server.port}")
        assert (await node.remove_target("d.b é")).name == "d.b é"
        await eventually(lambda: node.distance(None, name, max_age_s=0))
        for each in fleet.nodes.values():
            await each.stop()
        assert await fleet.client.hosts() == []
    assert {"/v1/fleet/2/heartbeat", "/v1/nearest"} <= {url.path for _, url, *_ in seen}
    assert TOKEN not in repr(seen)


async def test_a_captured_request_is_useless_after_a_minute_and_at_any_other_daemon(token_file):
    async with balanced(token_file, 1) as ([daemon], caller, seen):
        await caller.ask(WRITE, Health)
        method, url, headers, body, _ = seen[-1]
        assert (await http(method, url, headers=headers, data=body)).status == 200
        async with Clocked(token_file, daemon.now).serving() as other:
            reply = await http(method, other.url + url.path, headers=headers, data=body)
            assert reply.status == 401
        daemon.now += 60
        for method, url, headers, body, _ in seen:
            reply = await http(method, url, headers=headers, data=body)
            assert reply.status == 401
            digest, signature, _ = headers["Authorization"].split(".", 2)
            renewed = {"Authorization": f"{digest}.{signature}.{reply.headers['Ncsd-Nonce']}"}
            assert (await http(method, url, headers=headers | renewed, data=body)).status == 403
        await caller.ask(WRITE, Health)


@pytest.mark.parametrize("count", [1, 5])
async def test_a_regular_caller_is_turned_back_once_by_each_server(token_file, count):
    async with balanced(token_file, count) as (daemons, caller, seen):
        for _ in range(60):
            await caller.ask(WRITE, Health)
            for each in daemons:
                each.now += 5
        assert [status for *_, status in seen] == [401] * count + [200] * 60


async def test_a_burst_of_first_calls_gets_through_a_balancer(token_file):
    async with balanced(token_file, 3) as (_, caller, _):
        replies = await asyncio.gather(*(caller.ask(WRITE, Health) for _ in range(30)))
        assert replies == [Health()] * 30


async def test_a_caller_gives_up_on_more_servers_than_it_can_remember(token_file):
    async with balanced(token_file, MAX_SERVERS_AT_ONCE + 1) as (_, caller, seen):
        with pytest.raises(Unavailable, match="new nonce"):
            await caller.ask(WRITE, Health)
        assert len(seen) == MAX_SERVERS_AT_ONCE + 1
