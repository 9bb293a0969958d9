"""Who gets in: binds, tokens, browsers, TLS and limits, on real daemons."""

import asyncio
import json
from contextlib import aclosing

import pytest
from aiohttp import ClientSession, WSServerHandshakeError

from ncsd import InputError
from ncsd.client import Client, Unauthorized, Unavailable
from ncsd.node import NodeSettings, run_node
from ncsd.server import ServerSettings, run_server
from ncsd.service import dispatch
from ncsd.service.access import Guard
from ncsd.service.peers import peer_transport
from ncsd.service.reachability import Reach
from ncsd.wire.fleet import Contact
from ncsd.wire.problems import Forbidden
from ncsd.wire.proofs import Callee, Prover
from ncsd.wire.tokens import TokenFile
from tests.certificates import self_signed
from tests.fleets import http, live_fleet
from tests.records import register

FLEET, READ = "fleet-token-1", "read-token-1"


@pytest.fixture
def tokens(tmp_path):
    (tmp_path / "fleet").write_text(FLEET)
    (tmp_path / "read").write_text(READ)
    return {"token_file": tmp_path / "fleet", "read_token_file": tmp_path / "read"}


async def routes(url):
    document = await http("GET", f"{url}/openapi.json")
    for path, operations in json.loads(document.body)["paths"].items():
        for method, operation in operations.items():
            yield method.upper(), path.replace("{", "").replace("}", ""), "security" in operation


@pytest.mark.parametrize("listen", ["0.0.0.0:0", "[::]:0", ":0"])
async def test_beyond_loopback_needs_a_token_or_insecure(listen):
    server = run_server(ServerSettings(listen=listen))
    node = run_node(NodeSettings(servers=("127.0.0.1:9",), listen=listen))
    for daemon in (server, node):
        with pytest.raises(InputError, match=r"--token-file.*--insecure"):
            await daemon.__aenter__()


async def test_every_route_but_the_harmless_needs_a_token(tokens):
    async with live_fleet(1, **tokens) as fleet:
        for url in (fleet.url, fleet.nodes["host-0"].url):
            guarded = 0
            async for method, path, needs_token in routes(url):
                for token in ("", "Bearer wrong-token", "Bearer é", f"Basic {FLEET}"):
                    reply = await http(method, url + path, headers={"Authorization": token})
                    assert (reply.status == 401) == needs_token, path
                assert needs_token or path in ("/", "/healthz", "/readyz", "/openapi.json")
                guarded += needs_token
            assert guarded >= 8


@pytest.mark.parametrize("open_reads", [False, True])
async def test_a_websocket_needs_the_fleet_token_and_no_browser(tokens, open_reads):
    if open_reads:
        tokens = {"token_file": tokens["token_file"], "open_reads": True}
    async with live_fleet(2, node_options=tokens, **tokens) as fleet, ClientSession() as session:
        node, url = fleet.ask("host-1"), fleet.nodes["host-1"].url
        await node.create_stream("s", dimension=2, rank=1)
        await node.start_completion("j", [[1, 2]], rank=1, hosts=list(fleet.nodes))
        edge, stream = "/v1/completions/j/edge?from=host-0&to=host-1", "/v1/streams/s/socket"
        nonce = await http("GET", f"{url}/healthz", headers={"Authorization": "Ncsd-Proof .."})

        def proof(path, name="host-1"):
            callee = Callee(name, url.removeprefix("http://"))
            prover = Prover(TokenFile(tokens["token_file"]), callee)
            assert prover.is_asked_again(401, nonce.headers)
            return prover.headers("GET", path)

        async def status(path, headers):
            try:
                async with session.ws_connect(url + path, headers=headers):
                    return 101
            except WSServerHandshakeError as refusal:
                return refusal.status

        right = {"Authorization": f"Bearer {FLEET}"}
        for path in (edge, stream):
            assert await status(path, {}) == 401
            assert await status(path, {"Authorization": "Bearer wrong-token"}) == 401
            read = {"Authorization": f"Bearer {READ}"}
            assert await status(path, read) == (401 if open_reads else 403)
            assert await status(path, right | {"Origin": url}) == 403
            assert await status(path, right) == 101
        assert await status(edge, proof(edge)) == 101
        assert await status(edge, proof(edge) | {"Origin": url}) == 403
        assert await status(edge, proof(edge, "host-0")) == 403
        assert await status(edge, proof(edge.replace("/j/", "/k/"))) == 403
        assert await status(stream, proof(stream)) == 401


async def test_the_read_token_gives_queries_only(tokens):
    async with live_fleet(**tokens) as fleet, Client(fleet.url, token=READ) as reader:
        await register(fleet.url, "a", 0, token=FLEET)
        assert (await reader.matrix(["a"])).rtt_ms == [[0]]
        with pytest.raises(Forbidden, match="queries only"):
            await register(fleet.url, "b", token=READ)


async def test_open_reads_leave_writes_guarded(tokens):
    async with live_fleet(token_file=tokens["token_file"], open_reads=True) as fleet:
        assert (await http("GET", f"{fleet.url}/v1/hosts")).status == 200
        with pytest.raises(Unauthorized):
            await register(fleet.url, "a")


async def test_a_web_page_cannot_write_to_a_loopback_daemon():
    async with live_fleet() as fleet:
        for origin in ("https://elsewhere.example", "null", fleet.url):
            headers = {"Origin": origin, "Content-Type": "text/plain"}
            reply = await http("POST", f"{fleet.url}/v1/fleet/2/leave", headers=headers, data="{}")
            assert reply.status == 403
            reply = await http(
                "POST", f"{fleet.url}/v1/matrix", headers=headers, data='{"hosts":[]}'
            )
            assert reply.status == 200
            assert "Access-Control-Allow-Origin" not in reply.headers


@pytest.mark.slow
async def test_tokens_rotate_with_no_failed_probe_or_heartbeat(tmp_path, caplog):
    files = [tmp_path / name for name in ("server", "x", "y")]
    for file in files:
        file.write_text("old-token")
    async with live_fleet(token_file=files[0]) as fleet:
        for file in files[1:]:
            await fleet.add(file.name, token_file=file)
        await fleet.filled(2)
        for step in ("old-token\nnew-token", "new-token\nold-token", "new-token"):
            for file in (files[0], files[2], files[1]):
                file.with_suffix(".new").write_text(step)
                file.with_suffix(".new").replace(file)
                await asyncio.sleep(0.2)
            await asyncio.sleep(1.1)
        with pytest.raises(Unauthorized):
            await fleet.client.status()
        fleet.token = "new-token"
        for name in "xy":
            status = await fleet.ask(name).status()
            assert (status.node.probes_lost, status.problems) == (0, [])
        assert not caplog.records

        files[0].write_text("")
        await asyncio.sleep(1.1)
        assert len(await fleet.connect(fleet.url).hosts()) == 2
        assert "keeping the tokens" in caplog.text


async def test_a_fleet_over_tls(tmp_path, tokens):
    tls = await asyncio.to_thread(self_signed, tmp_path)
    async with live_fleet(2, **tls, **tokens) as fleet:
        assert fleet.url.startswith("https://")
        await fleet.add("named", advertise="localhost")
        await fleet.filled(3)
        for name in fleet.nodes:
            assert (await check_address(fleet, name)).http
        assert (await fleet.ask("host-0").distance(None, "host-1")).source == "measured"
        async with Client(fleet.url, token=FLEET) as wary:
            with pytest.raises(Unavailable, match="certificate is refused"):
                await wary.status()
        with pytest.raises(InputError, match="its own unencrypted key"):
            await fleet.start_server(listen="127.0.0.1:0", tls_key=tls["tls_cert"])


async def check_address(fleet, name):
    host = await fleet.client.host(name)
    contact = Contact(name=name, address=host.address, tls=True)
    guard = Guard(fleet.settings)
    async with aclosing(peer_transport(fleet.settings, guard)) as transport:
        return await Reach(transport).check(contact)


async def test_requests_past_the_rate_are_refused():
    async with live_fleet(rate_limit=3) as fleet:
        replies = await asyncio.gather(*(http("GET", f"{fleet.url}/healthz") for _ in range(30)))
        refused = [reply for reply in replies if reply.status == 429]
        assert 0 < len(refused) < 30
        assert refused[0].headers["Retry-After"] == "1"


@pytest.mark.parametrize(
    ("head", "body", "status"),
    [
        (b"Content-Length: 9999999999", b"", b"413"),
        (b"Content-Length: 9999999999\r\nExpect: 100-continue", b"", b"413"),
        (b"Transfer-Encoding: chunked", b"80000\r\n%s\r\n" % (b" " * 0x80000) * 9, b"413"),
        (b"Content-Length: 2\r\nContent-Encoding: gzip", b"{}", b"400"),
        (b"Content-Length: 10", b"{", b"408"),
        (b"Content-Length: x", b"", b"400"),
    ],
    ids=["claimed", "announced", "endless", "compressed", "slow", "malformed"],
)
async def test_bad_bodies_are_refused_quietly(head, body, status, caplog, monkeypatch):
    monkeypatch.setattr(dispatch, "BODY_TIMEOUT_S", 1)
    async with live_fleet() as fleet:
        reader, writer = await asyncio.open_connection("127.0.0.1", fleet.server.port)
        writer.write(b"POST /v1/matrix HTTP/1.1\r\nHost: localhost\r\n" + head + b"\r\n\r\n" + body)
        assert (await reader.readline()).split()[1] == status
        writer.close()
    assert not caplog.records


async def test_a_client_that_waits_is_asked_for_its_body():
    async with live_fleet() as fleet:
        reader, writer = await asyncio.open_connection("127.0.0.1", fleet.server.port)
        writer.write(b"POST /v1/matrix HTTP/1.1\r\nHost: localhost\r\nContent-Length: 17\r\n")
        writer.write(b"Expect: 100-Continue\r\n\r\n")
        assert await reader.readuntil(b"\r\n\r\n") == b"HTTP/1.1 100 Continue\r\n\r\n"
        writer.write(b'{"hosts":["who"]}')
        assert (await reader.readline()).split()[1] == b"404"
        writer.close()
