"""What a misbehaving peer can and cannot make a node do. Every peer here is on loopback."""

import asyncio
import gzip
import socket
import threading
from contextlib import aclosing, asynccontextmanager

import pytest
from aiohttp import web

from ncsd import InputError
from ncsd.client import Unavailable
from ncsd.node.measuring import addresses
from ncsd.node.measuring.addresses import AddressBook
from ncsd.service.peers import PeerTransport, fetch_record, resolve
from ncsd.service.settings import DaemonSettings
from ncsd.service.tasks import background
from ncsd.wire.codec import MSGPACK, encode
from ncsd.wire.fleet import Contact
from tests.fleets import eventually, free_port
from tests.records import record


@asynccontextmanager
async def peer(handler):
    """Gives a function that fetches the record of 'p' from a server with this handler."""
    runner, port = web.ServerRunner(web.Server(handler), shutdown_timeout=0.1), free_port()
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", port).start()
    async with aclosing(PeerTransport(DaemonSettings(listen=""), None)) as transport:
        yield lambda: fetch_record(transport, Contact(name="p", address=f"127.0.0.1:{port}"))
    await runner.cleanup()


def answering(body, **headers):
    async def handler(_):
        return web.Response(body=body, content_type=MSGPACK, headers=headers)

    return handler


async def test_an_honest_peer():
    async with peer(answering(encode(record("p", 0)))) as fetch:
        assert (await fetch()).position is not None


async def test_a_redirect_is_not_followed():
    paths = []

    async def handler(request):
        paths.append(request.path)
        return web.Response(status=307, headers={"Location": "/elsewhere"})

    async with peer(handler) as fetch:
        with pytest.raises(Unavailable, match="HTTP 307"):
            await fetch()
    assert paths == ["/v1/fleet/2/self"]


@pytest.mark.parametrize(
    ("chunk", "cause"), [(bytes(1 << 16), "more than"), (b"x", "within 4 s")], ids=["large", "slow"]
)
async def test_an_endless_reply_is_cut_off(chunk, cause):
    async def handler(request):
        response = web.StreamResponse()
        await response.prepare(request)
        for _ in range(800):
            if request.transport is None or request.transport.is_closing():
                break
            await response.write(chunk)
            await asyncio.sleep(0.01)
        return response

    async with peer(handler) as fetch:
        with pytest.raises(Unavailable, match=cause):
            await fetch()


async def test_a_compressed_reply_is_not_inflated():
    body = gzip.compress(encode(record("p", 0)))
    async with peer(answering(body, **{"Content-Encoding": "gzip"})) as fetch:
        with pytest.raises(Unavailable, match="does not answer as ncsd"):
            await fetch()


async def test_a_peer_cannot_answer_for_another():
    async with peer(answering(encode(record("victim", 0)))) as fetch:
        with pytest.raises(InputError, match="'victim', not 'p'"):
            await fetch()


@pytest.mark.parametrize("host", ["224.0.0.1", "3758096385", "0xe0000001", "[::ffff:224.0.0.1]"])
async def test_the_address_is_checked_after_it_is_resolved(host):
    """On the check alone: these are all one multicast address, and nothing is sent to it."""
    with pytest.raises(InputError, match="multicast"):
        await resolve(Contact(name="p", address=f"{host}:7401"))


async def test_names_are_resolved_again_and_a_bad_one_stops_nothing(monkeypatch):
    monkeypatch.setattr(addresses, "_RESOLVED_FOR_S", 0)
    monkeypatch.setattr(addresses, "_RETRY_S", 0.05)
    zone, real, ended = {"moving": "127.0.0.2"}, socket.getaddrinfo, threading.Event()

    def look_up(host, port, **options):
        if host == "slow":
            ended.wait(60)
        if host not in zone:
            raise OSError("no such name")
        return real(zone[host], port, **options)

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    book = AddressBook()
    async with background(book.keep_resolved()):
        for name in ("slow", "bad", "moving"):
            book.add(Contact(name=name, address=f"{name}:1"))
        await eventually(lambda: book.address("moving") == ("127.0.0.2", 1))
        await eventually(lambda: not book.is_pending("bad"))
        assert book.address("bad") is None
        zone.update(moving="127.0.0.3", bad="127.0.0.4")
        await eventually(lambda: book.address("moving") == ("127.0.0.3", 1) and book.address("bad"))
        assert book.is_pending("slow")
    ended.set()
