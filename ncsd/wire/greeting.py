"""The TLV that rides on probes between nodes: who is asking, and each end's beacon.

Its value is a version, a direction, the beacon's length, the beacon, the sender's name (zeros in
a reply, which keeps the request's size) and a signature. The signature is a truncated HMAC-SHA-256
over the whole packet before it and the reflector's name, so a probe that reaches the wrong host
fails just as one with the wrong token does.
"""

import hmac
import struct
from collections.abc import Sequence
from typing import NamedTuple

from ncsd.wire.stamp import BASE_BYTES, INTEGRITY_FAILED, TLV_HEADER, UNRECOGNIZED

# A fleet with no token signs with this, which still tells one host from another.
OPEN_KEYS = (b"",)

_TYPE = 248  # of the range that RFC 8972 leaves for experiments
_VERSION = 2
_REQUEST, _REPLY = 0, 1
_HEAD = struct.Struct("!BBHBBH")
_SIGNATURE_BYTES = 16
_OVERHEAD = _HEAD.size + _SIGNATURE_BYTES


class Greeting(NamedTuple):
    sender: str  # empty in a reply
    beacon: bytes
    key: bytes | None  # the key that signed it; None if none of ours did


def request_tlv(sender: str, beacon: bytes) -> bytes:
    """The TLV up to its signature; ``signed`` completes the packet."""
    return _tlv(UNRECOGNIZED, _REQUEST, beacon, sender.encode())


def reply_tlv(request: bytes, beacon: bytes) -> bytes:
    """As ``request_tlv``, and just as long: a beacon that does not fit is left out."""
    room = len(request) - BASE_BYTES - _OVERHEAD
    beacon = beacon if len(beacon) <= room else b""
    return _tlv(0, _REPLY, beacon, bytes(room - len(beacon)))


def refusal_tlv(request: bytes) -> bytes:
    """The whole TLV of a reply to a greeting whose signature is wrong."""
    padding = bytes(len(request) - BASE_BYTES - _OVERHEAD)
    return _tlv(INTEGRITY_FAILED, _REPLY, b"", padding) + bytes(_SIGNATURE_BYTES)


def packet_bytes(tlv: bytes) -> int:
    """The size of the signed packet that ends in this TLV."""
    return BASE_BYTES + len(tlv) + _SIGNATURE_BYTES


def signed(packet: bytes, reflector: str, key: bytes) -> bytes:
    return packet + _signature(packet, reflector, key)


def read_request(packet: bytes, reflector: str, keys: Sequence[bytes]) -> Greeting | None:
    """None if the packet carries no greeting, as from another STAMP implementation."""
    return _read(packet, _REQUEST, reflector, keys)


def read_reply(packet: bytes, reflector: str, keys: Sequence[bytes]) -> Greeting | None:
    """None if the packet carries no greeting, or only echoes ours."""
    return _read(packet, _REPLY, reflector, keys)


def _tlv(flags: int, direction: int, beacon: bytes, rest: bytes) -> bytes:
    length = _OVERHEAD - TLV_HEADER.size + len(beacon) + len(rest)
    return _HEAD.pack(flags, _TYPE, length, _VERSION, direction, len(beacon)) + beacon + rest


def _signature(packet: bytes, reflector: str, key: bytes) -> bytes:
    # hmac.digest() is quicker, but lets go of the GIL between stamping a packet and sending it.
    return hmac.new(key, packet + reflector.encode(), "sha256").digest()[:_SIGNATURE_BYTES]


def _read(packet: bytes, direction: int, reflector: str, keys: Sequence[bytes]) -> Greeting | None:
    room = len(packet) - BASE_BYTES - _OVERHEAD
    if room < 0:
        return None
    _, *head, beacon_bytes = _HEAD.unpack_from(packet, BASE_BYTES)
    length = len(packet) - BASE_BYTES - TLV_HEADER.size
    if head != [_TYPE, length, _VERSION, direction] or beacon_bytes > room:
        return None
    body, signature = packet[:-_SIGNATURE_BYTES], packet[-_SIGNATURE_BYTES:]
    value = body[BASE_BYTES + _HEAD.size :]
    sender = value[beacon_bytes:].rstrip(b"\0").decode(errors="replace")
    good = (k for k in keys if hmac.compare_digest(signature, _signature(body, reflector, k)))
    return Greeting(sender, value[:beacon_bytes], next(good, None))
