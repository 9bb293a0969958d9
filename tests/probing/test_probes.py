"""The prober and the reflector on real UDP sockets, against scapy, under both event loops."""

import asyncio
import socket
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import uvloop
from scapy.contrib.stamp import (
    STAMPSessionReflectorTestUnauthenticated,
    STAMPSessionSenderTestUnauthenticated,
    STAMPTestTLV,
)

from ncsd.mesh.sample import Status
from ncsd.probing import reflector
from ncsd.probing.endpoint import probing
from ncsd.probing.prober import sample_of
from ncsd.service.listener import bind
from ncsd.wire import stamp
from ncsd.wire.addresses import Address
from ncsd.wire.tokens import TokenFile
from tests.fleets import eventually, free_port

NTP_OFFSET_S = 2_208_988_800


class End:
    """One node's UDP side. It notes what the core would be told."""

    def __init__(self, name):
        self.name, self.outcomes, self.visits = name, [], []

    def beacon(self, _peer):
        return self.name.encode().ljust(16)

    def reply(self, name, beacon):
        self.visits.append((name, beacon))
        return self.beacon(name)

    def send(self, other):
        self.prober.probe(other.name, other.address, self.beacon(other.name))

    async def outcome(self):
        await eventually(lambda: self.outcomes)
        return self.outcomes.pop(0)


@contextmanager
def end(name, host="127.0.0.1", tokens=None, delay=None):
    self, udp = End(name), bind(Address(host, 0), socket.SOCK_DGRAM)
    self.address = Address(*udp.getsockname()[:2])
    self.reflector = reflector.Reflector(name, tokens, self.reply, delay)
    with probing(udp, name, "udp", tokens, self.reflector, self.outcomes.append) as prober:
        self.prober = prober
        yield self


@pytest.fixture
def plain():
    """A socket for the other implementation."""
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind(("127.0.0.1", 0))
        udp.settimeout(20)
        udp_address = Address(*udp.getsockname())
        yield udp, udp_address


def token_file(folder, token):
    (folder / token).write_text(token)
    return TokenFile(folder / token)


@pytest.mark.parametrize("run", [asyncio.run, uvloop.run], ids=["asyncio", "uvloop"])
@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
def test_a_blocked_loop_does_not_count_and_a_closed_port_stops_nothing(run, host):
    async def scenario():
        with end("a", host) as a, end("b", host) as b:
            a.prober.probe("nobody", Address(host, free_port()), b"")
            await asyncio.sleep(0.05)
            rtts_ms = []
            for _ in range(3):
                a.send(b)
                time.sleep(0.2)  # noqa: ASYNC251 - this is the busy loop
                rtts_ms.append((sample := await a.outcome()).rtt_ms)
            assert (sample.to, sample.beacon) == ("b", b.beacon("a"))
            assert b.visits[0] == ("a", a.beacon("b"))
            assert 0 < min(rtts_ms) < 100

    run(scenario())


async def test_an_emulated_delay_is_really_held_and_not_bent_by_a_busy_loop():
    with end("a") as a, end("b", delay=lambda *_: 80.0) as b:
        started = time.monotonic()
        a.send(b)
        await a.outcome()
        assert time.monotonic() - started >= 0.08
        a.send(b)
        await asyncio.sleep(0.01)
        time.sleep(0.5)  # noqa: ASYNC251
        assert 80 <= (await a.outcome()).rtt_ms < 200


async def test_we_answer_scapys_probe(plain, tmp_path):
    udp, _ = plain
    udp.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 37)
    with end("b", tokens=token_file(tmp_path, "fleet-token")) as b:
        sent = time.time() + NTP_OFFSET_S
        tlv = STAMPTestTLV(type=200, len=3, value=b"abc")
        request = bytes(STAMPSessionSenderTestUnauthenticated(seq=4, ts=sent, tlv_objects=[tlv]))
        udp.sendto(request, b.address)
        data = await asyncio.to_thread(udp.recv, 2048)
    reply = STAMPSessionReflectorTestUnauthenticated(data)
    assert (len(data), reply.seq_sender, reply.ttl_sender) == (len(request), 4, 37)
    assert sent - 1e-3 <= reply.ts_rx <= reply.ts <= time.time() + NTP_OFFSET_S + 1e-3
    assert (reply.tlv_objects[0].value, b.visits) == (b"abc", [])


async def reflect_with_scapy(udp, held_s, wait_s=0.0):
    data, source = await asyncio.to_thread(udp.recvfrom, 2048)
    request = STAMPSessionSenderTestUnauthenticated(data)
    await asyncio.sleep(wait_s)
    reply = STAMPSessionReflectorTestUnauthenticated(
        seq_sender=request.seq, ts_rx=1000, ts=1000 + held_s, tlv_objects=request.tlv_objects
    )
    packet = bytes(reply)
    udp.sendto(packet[:28] + data[4:12] + packet[36:], source)  # a float would round the stamp


async def test_scapy_answers_our_probe_and_its_own_time_is_subtracted(plain):
    udp, address = plain
    with end("a") as a:
        started = time.monotonic()
        a.prober.probe("other", address, b"ours")
        await reflect_with_scapy(udp, held_s=0.25, wait_s=0.3)
        sample = await a.outcome()
        assert 45 < sample.rtt_ms < (time.monotonic() - started - 0.25) * 1000
        assert sample.beacon is None
        assert started - 0.01 < sample.sent_at < time.monotonic() - 0.29


@pytest.mark.parametrize("held_s", [60, -60], ids=["negative RTT", "negative hold"])
async def test_a_stepped_clock_is_counted_and_not_logged(plain, held_s, caplog):
    udp, address = plain
    with end("a") as a:
        a.prober.probe("other", address, b"")
        await reflect_with_scapy(udp, held_s)
        await eventually(lambda: a.prober.counts["bad_clock"])
        assert ([each.status for each in a.outcomes], caplog.records) == ([Status.SPOILT], [])


async def test_a_step_of_our_own_clock_spoils_only_that_probe(monkeypatch):
    with end("a") as a, end("b") as b:
        true_ns = time.time_ns
        monkeypatch.setattr(time, "time_ns", lambda: true_ns() - 3 * 10**9)
        a.send(b)
        monkeypatch.undo()
        assert (await a.outcome()).status is Status.SPOILT
        a.send(b)
        assert (await a.outcome()).rtt_ms < 1000


def test_a_clock_too_coarse_to_see_the_trip_gives_a_positive_rtt():
    assert sample_of("b", 0, 0.0).rtt_ms == 0.001


async def test_with_a_token_only_signed_replies_from_the_right_host_count(plain, tmp_path):
    udp, address = plain
    ours, theirs = token_file(tmp_path, "fleet-token"), token_file(tmp_path, "other-token")
    with end("a", tokens=ours) as a, end("b", tokens=ours) as b, end("c", tokens=theirs) as c:
        a.send(c)
        a.prober.probe("moved away", b.address, b"")
        a.prober.probe("foreign", address, b"")
        await reflect_with_scapy(udp, 0)
        assert [(await a.outcome()).status for _ in range(3)] == [Status.FOREIGN] * 3
        assert (a.prober.counts["refused"], b.visits, c.visits) == (3, [], [])
        a.send(b)
        assert (await a.outcome()).beacon == b.beacon("a")


async def test_the_reflector_neither_amplifies_nor_loops(plain):
    udp, _ = plain
    rng, last = np.random.default_rng(0), stamp.build_request(2**32 - 1, 0)
    with end("b") as b:
        for _ in range(300):
            head = stamp.build_request(1, 0) if rng.random() < 0.5 else b""
            packet = (head + rng.bytes(1600))[: rng.choice([0, 14, 43, 44, 47, 70, 200, 1600])]
            udp.sendto(packet, b.address)
            udp.sendto(last, b.address)
            while (reply := await asyncio.to_thread(udp.recv, 4096))[:4] != last[:4]:
                assert len(reply) == len(packet) <= stamp.MAX_PACKET_BYTES
                assert head
            udp.sendto(reply, b.address)  # were it answered, it would be the next reply above
        udp.sendto(last, b.address)
        await asyncio.to_thread(udp.recv, 4096)
        udp.settimeout(0.3)
        with pytest.raises(TimeoutError):
            await asyncio.to_thread(udp.recv, 4096)


async def test_strangers_cannot_crowd_out_the_fleet(plain, tmp_path, monkeypatch):
    monkeypatch.setattr(reflector, "MAX_REPLIES_PER_SECOND", 5)
    udp, _ = plain
    tokens = token_file(tmp_path, "fleet-token")
    with end("a", tokens=tokens) as a, end("b", tokens=tokens) as b:
        for _ in range(40):
            udp.sendto(stamp.build_request(1, 0), b.address)
        a.send(b)
        assert (await a.outcome()).status is Status.ANSWERED
        assert b.reflector.counts["dropped"] >= 20


@pytest.mark.parametrize(
    ("padding", "answered"),
    [
        *((bytes(size), True) for size in (27, 28, 29, 30, 114, 1458)),
        *((bytes(size), False) for size in (0, 26, 1459)),
        (np.random.default_rng(0).bytes(27), False),
        (np.random.default_rng(0).bytes(114), False),
    ],
    ids=lambda value: len(value) if isinstance(value, bytes) else None,
)
async def test_a_twamp_light_packet_is_answered_or_counted(plain, padding, answered):
    """RFC 5357, 4.1.2: a sender's packet is a number, a time, an error estimate and padding."""
    udp, _ = plain
    head = (7).to_bytes(4) + stamp.ntp_stamp(time.time_ns()).to_bytes(8) + b"\x00\x01"
    with end("b") as b:
        udp.sendto(head + padding, b.address)
        await eventually(b.reflector.counts.total, 5)
        assert +b.reflector.counts == {"answered" if answered else "unreadable": 1}
        if answered:
            reply = await asyncio.to_thread(udp.recv, 2048)
            assert (len(reply), reply[24:38], reply[40]) == (len(head + padding), head, 64)
            udp.sendto(reply, b.address)
            await eventually(lambda: b.reflector.counts["unreadable"])


async def test_a_late_reply_is_not_counted_as_unreadable():
    with end("a") as a, end("b") as b:
        a.send(b)
        # Below zero, since a pause between reading the two clocks can date a probe slightly ahead.
        a.prober.expire(-1)
        assert (await a.outcome()).status is Status.LOST
        a.send(b)
        assert (await a.outcome()).status is Status.ANSWERED
        assert a.reflector.counts.total() == 0


def open_files():
    return len(list(Path("/dev/fd").iterdir()))


async def test_a_silent_host_is_tried_from_ever_new_ports_of_which_few_stay_open(
    plain, monkeypatch
):
    monkeypatch.setattr("ncsd.probing.stamp_prober.PROBE_TIMEOUT_S", 0)
    udp, address = plain
    with end("a") as a:
        files, ports = open_files(), []
        for _ in range(60):
            a.prober.probe("silent", address, b"")
            ports.append(udp.recvfrom(2048)[1][1])
        assert ports[0] == ports[1] == a.address.port != ports[2]
        assert len(set(ports)) > 15
        assert open_files() <= files + 2
