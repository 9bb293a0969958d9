"""The probe packet, against scapy's codec and against random bytes."""

import time

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.contrib.stamp import (
    ErrorEstimate,
    STAMPSessionReflectorTestUnauthenticated,
    STAMPSessionSenderTestUnauthenticated,
)

from ncsd.wire import greeting, stamp

NTP_OFFSET_S = 2_208_988_800
NOW_NS = time.time_ns()
KEY = b"k" * 32


def greeted_request(sender="a", beacon=b"beacon", reflector="b"):
    packet = stamp.build_request(7, NOW_NS) + greeting.request_tlv(sender, beacon)
    return greeting.signed(packet, reflector, KEY)


def test_scapy_decodes_our_request_and_its_tlv():
    packet = greeted_request()
    decoded = STAMPSessionSenderTestUnauthenticated(packet)
    assert (decoded.seq, decoded.mbz, decoded.err_estimate.Z) == (7, 0, 0)
    assert decoded.err_estimate.multiplier > 0
    assert float(decoded.ts) == pytest.approx(NOW_NS / 1e9 + NTP_OFFSET_S, abs=1e-5)
    (tlv,) = decoded.tlv_objects
    assert (tlv.type, tlv.len) == (248, len(packet) - 48)


def test_scapy_decodes_our_reply_to_its_request():
    request = bytes(STAMPSessionSenderTestUnauthenticated(seq=99, ts=3_900_000_000.5, ssid=12))
    assert stamp.is_request(request)
    packet = stamp.build_reply(request, NOW_NS, NOW_NS + 250_000_000, 61)
    reply = STAMPSessionReflectorTestUnauthenticated(packet)
    assert len(packet) == len(request) == 44
    assert (reply.seq_sender, reply.ssid, reply.ttl_sender) == (99, 12, 61)
    assert float(reply.ts_sender) == 3_900_000_000.5
    assert float(reply.ts - reply.ts_rx) == pytest.approx(0.25, abs=1e-6)


def test_we_decode_scapys_reply():
    packet = STAMPSessionReflectorTestUnauthenticated(seq_sender=5, ts_rx=100.25, ts=100.75)
    assert stamp.parse_reply(bytes(packet))[::2] == (5, 500_000_000)


def test_a_reflector_with_a_ptp_clock_is_understood():
    packet = bytearray(bytes(STAMPSessionReflectorTestUnauthenticated()))
    packet[12:14] = bytes(ErrorEstimate(Z=1))
    packet[16:24] = (10 << 32 | 999_999_000).to_bytes(8)
    packet[4:12] = (11 << 32 | 2_000).to_bytes(8)
    assert stamp.parse_reply(bytes(packet)).held_ns == 3_000


@given(st.integers(0, 2**62), st.integers(0, 10**11))
def test_the_reflectors_time_survives_to_the_nanosecond(received_ns, held_ns):
    reply = stamp.build_reply(stamp.build_request(1, 0), received_ns, received_ns + held_ns, 255)
    assert abs(stamp.parse_reply(reply).held_ns - held_ns) <= 1


def test_ntp_time_wraps_in_2036():
    wrap_ns = (2**32 - NTP_OFFSET_S) * 10**9
    reply = stamp.build_reply(stamp.build_request(1, 0), wrap_ns - 500, wrap_ns + 500, 255)
    assert stamp.parse_reply(reply).held_ns == 1000


def test_a_reply_is_never_taken_for_a_request():
    assert not stamp.is_request(stamp.build_reply(greeted_request(), NOW_NS, NOW_NS, 64))


def test_a_greeting_names_its_sender_and_only_its_key_and_reflector_accept_it():
    packet = greeted_request("São Paulo")
    assert greeting.read_request(packet, "b", [b"other", KEY]) == ("São Paulo", b"beacon", KEY)
    assert greeting.read_request(packet, "b", [b"other"]).key is None
    assert greeting.read_request(packet, "c", [KEY]).key is None
    assert greeting.read_reply(packet, "b", [KEY]) is None


def test_no_bit_of_a_signed_probe_can_change():
    packet = greeted_request()
    for bit in range(8 * len(packet)):
        changed = bytearray(packet)
        changed[bit // 8] ^= 1 << bit % 8
        read = greeting.read_request(bytes(changed), "b", [KEY])
        assert read is None or read.key is None


@given(st.text(max_size=253), st.binary(max_size=128), st.binary(max_size=200))
def test_every_kind_of_reply_is_as_long_as_its_request(sender, beacon, own_beacon):
    request = greeted_request(sender, beacon)
    assert len(request) <= stamp.MAX_PACKET_BYTES
    reply = greeting.signed(bytes(44) + greeting.reply_tlv(request, own_beacon), "b", KEY)
    assert len(reply) == len(request) == 44 + len(greeting.refusal_tlv(request))


def test_foreign_tlvs_are_flagged():
    padding, unknown, cut = b"\x80\x01\x00\x02ab", b"\x00\x07\x00\x00", b"\x80\x09\x00\x08a"
    reflected = stamp.reflect_tlvs(padding + unknown + cut)
    assert reflected == b"\x00\x01\x00\x02ab" + b"\x80\x07\x00\x00" + b"\xc0\x09\x00\x08a"


@given(st.binary(max_size=300), st.integers(0, 120), st.binary(max_size=4))
def test_decoders_take_any_bytes(noise, at, splice):
    good = greeted_request()
    for packet in (noise, good[:at], good[:at] + splice + good[at + len(splice) :]):
        assert (stamp.parse_reply(packet) is None) == (len(packet) < 44)
        assert len(stamp.reflect_tlvs(packet)) == len(packet)
        for read in (greeting.read_request, greeting.read_reply):
            found = read(packet, "b", [KEY])
            assert found is None or found.key is None or packet == good
