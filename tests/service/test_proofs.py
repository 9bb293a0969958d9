"""What a daemon sends to an address that a host advertises. Every peer here is on loopback."""

import asyncio
from contextlib import aclosing, asynccontextmanager

import pytest
from aiohttp import web

from ncsd.agent.agent import Agent
from ncsd.client import Unavailable
from ncsd.client.transport import Call
from ncsd.service.access import Guard
from ncsd.service.peers import ask_peer, fetch_record, peer_transport
from ncsd.service.reachability import Reach
from ncsd.wire.completions import CompletionRequest
from ncsd.wire.fleet import Contact, Credentials, Reachability
from ncsd.wire.problems import Conflict
from ncsd.wire.proofs import Callee
from tests.certificates import self_signed
from tests.fleets import eventually, free_port, http, live_fleet
from tests.records import key_of, post, register

OLD, NEW = "the-old-token", "the-new-token"
JOB = {"name": "job", "hosts": ["host-0", "spy"], "rank": 1, "columns": [[1.0, 2.0]]}


@pytest.fixture
def token_file(tmp_path):
    """As in the middle of a rotation."""
    (tmp_path / "token").write_text(f"{NEW}\n{OLD}")
    return tmp_path / "token"


@asynccontextmanager
async def recorder(port=None):
    """Gives its address, and a list of each request's method, target, headers and body."""
    seen = []

    async def note(request):
        seen.append((request.method, request.raw_path, dict(request.headers), await request.read()))
        return web.Response(status=404)

    runner, port = web.ServerRunner(web.Server(note)), port or free_port()
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port).start()
    yield f"127.0.0.1:{port}", seen
    await runner.cleanup()


async def have_everyone_call(fleet, address):
    """Register 'spy' with the old token. The result is why it did not start a job."""
    await register(fleet.url, "spy", address=address, token=OLD, tls_ca=fleet.settings.tls_ca)
    spy = Credentials(name="spy", key=key_of("spy"))
    await post(fleet.url, "check", spy, Reachability, OLD, fleet.settings.tls_ca)
    node = fleet.ask("host-0")
    await node.start_completion(**JOB, join_timeout_s=1)
    with pytest.raises(Conflict) as refusal:
        await node.start_fleet_completion("other", hosts=["spy"], rank=1)
    return str(refusal.value), (await node.completion("job", wait=True)).reason


async def test_no_token_goes_to_a_peer_and_what_does_opens_no_other_daemon(token_file):
    async with live_fleet(2, token_file=token_file) as fleet, recorder() as (address, seen):
        await have_everyone_call(fleet, address)
        paths = {target.partition("?")[0] for _, target, _, _ in seen}
        assert paths >= {"/v1/fleet/2/contact", "/v1/completions", "/v1/completions/job/edge"}
        assert NEW not in repr(seen)
        assert OLD not in repr(seen)
        for method, target, headers, body in list(seen):
            for url in (fleet.url, *(node.url for node in fleet.nodes.values())):
                reply = await http(method, url + target, headers=headers, data=body)
                assert reply.status in ((403, 404) if url == fleet.url else (403,))


async def test_a_proof_holds_for_one_request_to_one_host_at_one_address(token_file):
    port = free_port()
    async with live_fleet(1, token_file=token_file) as fleet:
        async with (
            recorder(port) as (address, seen),
            aclosing(peer_transport(fleet.settings, Guard(fleet.settings))) as transport,
        ):
            start = Call("POST", "/v1/completions", body=CompletionRequest(**JOB))
            for call in (start, Call("GET", "/v1/streams")):
                with pytest.raises(Unavailable):
                    await ask_peer(transport, Contact(name="spy", address=address), call, Contact)
        (_, path, headers, body), (_, unmarked, its_headers, _) = seen

        async def status(node, method="POST", path=path, headers=headers, body=body):
            sent = {key: headers[key] for key in headers.keys() - {"Content-Length"}}
            return (await http(method, node.url + path, headers=sent, data=body)).status

        other_name = await fleet.add("other", listen=address)
        assert await status(other_name) == 403
        await fleet.filled(2)
        await other_name.stop()
        other_address = await fleet.add("spy")
        assert await status(other_address) == 403
        await fleet.filled(2)
        await other_address.stop()

        meant = await fleet.add("spy", listen=address)
        await fleet.filled(2)
        assert await status(meant, path=f"{path}?more") == 403
        assert await status(meant, "GET", "/v1/fleet/2/self") == 403
        assert await status(meant, "GET", unmarked, its_headers, b"") == 401
        for garbled in ("Ncsd-Proof", "Ncsd-Proof é.é", headers["Authorization"][:-2]):
            assert await status(meant, headers=headers | {"Authorization": garbled}) == 403
        assert await status(meant) == 401  # for the right host, but with none of its nonces
        async with aclosing(peer_transport(fleet.settings, Guard(fleet.settings))) as transport:
            prover = transport.prover_for(Callee("spy", address))
            await fetch_record(transport, Contact(name="spy", address=address))
        fresh = headers | prover.headers("POST", path, body)
        assert await status(meant, headers=fresh, body=body.replace(b"job", b"bad")) == 403
        assert await status(meant, headers=fresh) == 201


async def test_a_proof_by_any_token_of_the_file_holds_until_that_is_removed(token_file, tmp_path):
    (ours := tmp_path / "ours").write_text(OLD)
    async with live_fleet(token_file=ours) as fleet:
        contact = Contact(name="a", address=f"127.0.0.1:{free_port()}")
        await fleet.add("a", listen=contact.address, token_file=token_file)
        async with aclosing(peer_transport(fleet.settings, Guard(fleet.settings))) as transport:
            assert (await fetch_record(transport, contact)).name == "a"
            token_file.write_text(NEW)
            await asyncio.sleep(1.1)
            with pytest.raises(Unavailable, match="another token"):
                await fetch_record(transport, contact)


async def test_a_daemon_with_no_token_is_told_that_its_peer_needs_one(token_file):
    async with live_fleet() as fleet:
        node = await fleet.add("a", token_file=token_file)
        async with aclosing(peer_transport(fleet.settings, Guard(fleet.settings))) as transport:
            with pytest.raises(Unavailable, match="give this daemon the same --token-file"):
                await fetch_record(transport, Contact(name="a", address=f"127.0.0.1:{node.port}"))


async def test_a_daemon_that_serves_tls_sends_no_plain_http(token_file, tmp_path):
    tls = await asyncio.to_thread(self_signed, tmp_path)
    async with live_fleet(2, token_file=token_file, **tls) as fleet, recorder() as (address, seen):
        for reason in await have_everyone_call(fleet, address):
            assert "--tls-cert" in reason
        assert seen == []


async def test_a_job_runs_on_proofs_over_tls(token_file, tmp_path):
    tls = await asyncio.to_thread(self_signed, tmp_path)
    async with live_fleet(3, token_file=token_file, **tls) as fleet:
        started = await fleet.ask("host-0").start_fleet_completion("é /?", max_iterations=5)
        assert (len(started.started), started.refused) == (3, {})
        for name in fleet.nodes:
            job = await fleet.ask(name).completion("é /?", wait=True)
            assert (job.state, job.dropped) == ("done", {})


async def test_the_position_of_a_peer_that_cannot_be_asked_comes_from_the_server(
    token_file, tmp_path, monkeypatch
):
    """With TCP probes there are no beacons, so a position can only be fetched."""
    tls, learnt, learn = await asyncio.to_thread(self_signed, tmp_path), set(), Agent.learn

    def noting(agent, name, position):
        learnt.add(name)
        learn(agent, name, position)

    monkeypatch.setattr(Agent, "learn", noting)
    async with live_fleet(token_file=token_file, node_options={"probe": "tcp"}, **tls) as fleet:
        await fleet.add("secure")
        plain = await fleet.add("plain", tls_cert=None, tls_key=None)
        await eventually(lambda: "plain" in learnt)
        async with aclosing(peer_transport(fleet.settings, Guard(fleet.settings))) as transport:
            contact = Contact(name="plain", address=f"127.0.0.1:{plain.port}")
            assert await Reach(transport).check(contact) == Reachability(http=True, udp=True)
