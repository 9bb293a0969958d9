"""The STAMP test packets of RFC 8762, unauthenticated mode, with the TLVs of RFC 8972.

Times are nanoseconds since 1970 outside this module, and NTP 32.32 stamps inside a packet.
"""

import struct
from typing import NamedTuple

BASE_BYTES = 44
# A reply of TWAMP Light (RFC 5357) lacks the last three, which are zero.
_LEAST_BYTES = 41
MAX_PACKET_BYTES = 1472

TLV_HEADER = struct.Struct("!BBH")
UNRECOGNIZED = 0x80
MALFORMED = 0x40
INTEGRITY_FAILED = 0x20

_REQUEST = struct.Struct("!IQHH28x")
_REPLY = struct.Struct("!IQHHQIQH2xB3x")
_MUST_BE_ZERO = bytes(28)
_NTP_OFFSET_NS = 2_208_988_800 * 10**9
# Not synchronized, NTP format, an error of about a microsecond (2**12 * 2**-32 s).
_ERROR_ESTIMATE = 0x0C01
_PTP_FORMAT = 0x4000
_SESSION = 1
_EXTRA_PADDING = 1


class Reply(NamedTuple):
    sequence: int
    sent_stamp: int  # our own request's stamp, as the reflector echoed it
    held_ns: int  # T3 - T2: the time that the reflector says it took


def ntp_stamp(time_ns: int) -> int:
    return (((time_ns + _NTP_OFFSET_NS) << 32) // 10**9) & (2**64 - 1)


def is_request(packet: bytes) -> bool:
    """Whether to reflect it.

    A reply has its receive time where a request has zeros. RFC 8762 lets a reflector ignore that
    field; insisting on it is what keeps two reflectors from answering each other for ever.
    """
    return len(packet) >= _LEAST_BYTES and _MUST_BE_ZERO.startswith(packet[16:BASE_BYTES])


def build_request(sequence: int, sent_ns: int) -> bytes:
    return _REQUEST.pack(sequence, ntp_stamp(sent_ns), _ERROR_ESTIMATE, _SESSION)


def build_reply(request: bytes, received_ns: int, sent_ns: int, ttl: int) -> bytes:
    """The first 44 bytes of a stateless reflector's reply, or fewer if the request has."""
    sequence, stamp, estimate, session = _REQUEST.unpack_from(request.ljust(BASE_BYTES))
    sent, received = ntp_stamp(sent_ns), ntp_stamp(received_ns)
    return _REPLY.pack(
        sequence, sent, _ERROR_ESTIMATE, session, received, sequence, stamp, estimate, ttl
    )[: len(request)]


def request_time_ns(request: bytes, near_ns: int) -> int:
    """The request's stamp, taken to be in the same 136-year NTP era as ``near_ns``."""
    return near_ns + _between_ns(ntp_stamp(near_ns), _REQUEST.unpack_from(request)[1])


def parse_reply(packet: bytes) -> Reply | None:
    if len(packet) < BASE_BYTES:
        return None
    _, sent, estimate, _, received, sequence, echoed, _, _ = _REPLY.unpack_from(packet)
    if estimate & _PTP_FORMAT:
        held_ns = ((sent >> 32) - (received >> 32)) * 10**9 + sent % 2**32 - received % 2**32
    else:
        held_ns = _between_ns(received, sent)
    return Reply(sequence, echoed, held_ns)


def reflect_tlvs(tlvs: bytes) -> bytes:
    """Another implementation's TLVs, flagged as RFC 8972 asks of a reflector that has none."""
    reflected, at = bytearray(tlvs), 0
    while at + TLV_HEADER.size <= len(tlvs):
        _, kind, length = TLV_HEADER.unpack_from(tlvs, at)
        reflected[at] = 0 if kind == _EXTRA_PADDING else UNRECOGNIZED
        if at + TLV_HEADER.size + length > len(tlvs):
            reflected[at] |= MALFORMED
        at += TLV_HEADER.size + length
    return bytes(reflected)


def _between_ns(earlier: int, later: int) -> int:
    ticks = (later - earlier + 2**63) % 2**64 - 2**63
    return (ticks * 10**9 + 2**31) >> 32
