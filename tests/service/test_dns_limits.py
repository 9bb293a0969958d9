"""DNS under bad input and past its limits."""

import asyncio
import random
import re
import socket
import time
from collections import Counter
from functools import partial

import dns.edns
import dns.message
import pytest

from ncsd.dns import listener, recent, responder
from ncsd.dns.sharing import Choice, Chooser
from ncsd.errors import InputError, NcsdError
from ncsd.pacing import RateLimit
from ncsd.server import ServerSettings, run_server
from tests.fleets import eventually, free_port, http
from tests.records import register
from tests.resolvers import dig, values
from tests.service.dns_cases import WEB, counts, served
from tests.support import ROOT


def mutated(rng):
    subnet = rng.choice(["127.0.1.0/24", "::1/128", "0.0.0.0/0"])
    options = rng.choice([None, [dns.edns.ECSOption.from_text(subnet)]])
    name = rng.choice([WEB, "b__3a2.host.ncsd", "c.example.host.ncsd", "a__.b.nearest.ncsd"])
    query = dns.message.make_query(name, rng.choice(["A", "SRV", "ANY"]), options=options, id=1)
    data = bytearray(query.to_wire())
    for _ in range(rng.randrange(4)):
        at, size = rng.randrange(len(data) + 1), rng.choice([1, 1, 2])
        new = rng.choice([rng.randbytes(size), b"\xc0\x0c", b"_" * size, b"\0" * size, b""])
        data[at : at + size] = new
    return bytes(data)


async def test_mutated_queries_get_sound_replies_and_raise_no_error(caplog):
    rng, loop, codes = random.Random(0), asyncio.get_running_loop(), Counter()
    async with served() as (fleet, port):
        with socket.socket(type=socket.SOCK_DGRAM) as udp:
            udp.setblocking(False)
            udp.connect(("127.0.0.1", port))
            for data in [mutated(rng) for _ in range(2000)] + [b"", b"\0" * 11]:
                udp.send(data)
                if len(data) >= 12 and not data[2] & 0x80:
                    reply = await asyncio.wait_for(loop.sock_recv(udp, 2000), 10)
                    assert reply[:2] == data[:2]
                    codes[dns.message.from_wire(reply).rcode().name] += 1
            assert await values(port, "a.host.ncsd") == ["127.0.9.1"]
            with pytest.raises(BlockingIOError):
                udp.recv(2000)
        assert (await counts(fleet))["unreadable"] == 2002 - codes.total() > 2
    assert set(codes) >= {"NOERROR", "NXDOMAIN", "REFUSED", "FORMERR", "NOTIMP"}
    assert "SERVFAIL" not in codes
    assert [each for each in caplog.records if each.levelname == "ERROR"] == []


def framed(data):
    return len(data).to_bytes(2) + data


async def test_tcp_takes_any_pieces_and_closes_on_nonsense_silence_and_crowds(monkeypatch, caplog):
    rng = random.Random(0)
    queries = [dns.message.make_query("a.host.ncsd", "A", id=n).to_wire() for n in range(20)]
    async with served() as (fleet, port):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        stream = b"".join(map(framed, queries))
        while stream:
            writer.write(stream[: (size := rng.randrange(1, 70))])
            stream = stream[size:]
            await asyncio.sleep(0.001)
        writer.write_eof()
        replies = await reader.read()
        writer.close()
        size = 2 + int.from_bytes(replies[:2])
        parsed = [dns.message.from_wire(replies[n * size + 2 :][: size - 2]) for n in range(20)]
        assert [(each.id, len(each.answer)) for each in parsed] == [(n, 1) for n in range(20)]

        monkeypatch.setattr(listener, "IDLE_S", 0.3)
        monkeypatch.setattr(listener, "MAX_CONNECTIONS_OF_ONE", 6)
        sent = [b"", b"\0", framed(queries[0])[:-1], b"\0\0", b"\xff\xff", b"GET / HTTP/1.1\r\n"]
        opened = [await asyncio.open_connection("127.0.0.1", port) for _ in range(7)]
        for (_, writer), data in zip(opened, sent, strict=False):
            writer.write(data)
        for reader, writer in opened:
            assert await asyncio.wait_for(reader.read(), 10) == b""
            writer.close()
        assert {"busy": 1, "unreadable": 3}.items() <= (await counts(fleet)).items()
        assert (await dig(port, "+tcp", "a.host.ncsd")).values == ["127.0.9.1"]
    assert [each for each in caplog.records if each.levelname == "ERROR"] == []


async def test_past_its_rate_a_network_gets_no_more_bytes_than_it_sends(monkeypatch):
    """Loopback is exempt, so here each of its /24s passes for another network."""
    monkeypatch.setattr(responder, "_site", lambda host: host.rpartition(".")[0])
    monkeypatch.setattr(responder, "RateLimit", partial(RateLimit, window_s=3600))
    data, loop = dns.message.make_query(WEB, "SRV").to_wire(), asyncio.get_running_loop()

    async def is_longer(source):
        with socket.socket(type=socket.SOCK_DGRAM) as udp:
            udp.setblocking(False)
            udp.bind((source, 0))
            udp.sendto(data, ("127.0.0.1", port))
            reply = await loop.sock_recv(udp, 2000)
        assert bool(dns.message.from_wire(reply).flags & dns.flags.TC) == (len(reply) <= len(data))
        return len(reply) > len(data)

    async with served(dns_rate_limit=3) as (fleet, port):
        assert [await is_longer(f"127.0.1.{n}") for n in range(1, 9)] == [True] * 3 + [False] * 5
        reply = await dig(port, "-b", "127.0.1.1", WEB)
        assert (reply.values, "(TCP)" in reply.text) == (["127.0.9.1"], True)
        assert sum([await is_longer(f"127.1.{n}.1") for n in range(40)]) == 30 - 3
        assert (await counts(fleet))["truncated"] == 5 + 1 + 13


def test_only_loopback_is_exempt_and_networks_are_counted_whole():
    sources = "127.0.0.9", "::1", "::ffff:127.0.0.1", "::ffff:192.0.2.7", "2001:db8:0:1::1%eth0"
    expected = [None, None, None, "192.0.2.0/24", "2001:db8::/56"]
    assert list(map(responder._site, sources)) == expected


async def test_look_ups_are_shared_bounded_and_outlast_a_failure(monkeypatch):
    monkeypatch.setattr(recent, "_PATIENCE_S", 0.05)
    monkeypatch.setattr(recent, "MAX_LOOK_UPS_PER_SECOND", 2)
    kept, calls, done = recent.Recent(0, 60), [], asyncio.Event()

    async def find():
        calls.append(await done.wait())
        if len(calls) > 2:
            raise NcsdError("down")
        return "found"

    slow = await asyncio.gather(*(kept.get(key, find) for key in "aaabcd"), return_exceptions=True)
    assert all(isinstance(each, NcsdError) for each in slow)
    done.set()
    await eventually(lambda: calls)
    assert len(calls) == 2
    assert (await kept.get("a", find), len(calls)) == ("found", 3)


async def test_a_crowd_of_askers_gets_what_the_server_has_time_for(monkeypatch):
    async def slowly(*_):
        until = time.thread_time() + 0.02
        while time.thread_time() < until:
            pass
        return Choice(("a",))

    monkeypatch.setattr(Chooser, "choose", slowly)
    async with served() as (fleet, port):
        for n in range(40):
            await register(fleet.url, f"asker-{n}", n, address=f"127.0.7.{n}:9")
        asked = (values(port, WEB, subnet=f"127.0.7.{n}/32") for n in range(40))
        assert set(map(str, await asyncio.gather(*asked))) == {"['127.0.9.1']", "SERVFAIL"}


async def test_it_listens_on_ipv6_and_its_metrics_are_documented():
    async with served("[::1]") as (fleet, port):
        for flag in "+tcp", "+notcp":
            assert (await dig(port, WEB, flag, host="::1")).values == ["127.0.9.1"]
        assert (await counts(fleet))["noerror"] == 2
        text = (await http("GET", f"{fleet.url}/metrics")).body.decode()
    documented = re.findall(r"ncsd_dns_\w+", (ROOT / "docs/dns.md").read_text())
    assert set(re.findall(r"# TYPE (ncsd_dns_\w+)", text)) == set(documented) - {
        "ncsd_dns_known_hosts"
    }


async def test_a_bad_address_is_refused_with_the_reason(tmp_path):
    async def start(dns_listen, **options):
        settings = ServerSettings(listen="127.0.0.1:0", dns_listen=dns_listen, **options)
        async with run_server(settings):
            pass

    (token := tmp_path / "token").write_text("a-fleet-token")
    for options in {}, {"token_file": token}:
        with pytest.raises(InputError, match="DNS carries no token: give --open-reads"):
            await start(":0", **options)
    await start("127.0.0.1:0", token_file=token)
    with pytest.raises(InputError, match="needs a port"):
        await start("127.0.0.1:dns")
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", port := free_port()))
        with pytest.raises(NcsdError, match=r"--dns-listen: cannot listen .* choose another$"):
            await start(f"127.0.0.1:{port}")
