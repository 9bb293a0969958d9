"""The error reply to a query that could not be parsed or answered, from what can be read of it."""

import struct
from contextlib import suppress

import dns.exception
import dns.flags
import dns.message
import dns.name
import dns.rcode
import dns.rrset
import dns.wire
from dns.rdatatype import OPT

from ncsd.dns.zone import MAX_UDP_BYTES

HEADER = struct.Struct("!6H")
_OPCODE_BITS = 0x7800
_POINTER = 0xC0


def failure(query: bytes, code: dns.rcode.Rcode) -> dns.message.Message:
    """It has OPT if the query has, or the asker would think that EDNS was the fault (RFC 6891)."""
    identifier, flags, questions, *records = HEADER.unpack_from(query)
    response = dns.message.Message(identifier)
    response.flags = dns.flags.Flag(flags & (_OPCODE_BITS | dns.flags.RD)) | dns.flags.QR
    with suppress(dns.exception.DNSException):
        if questions == 1:
            parser = dns.wire.Parser(query, HEADER.size)
            name, (kind, klass) = parser.get_name(), parser.get_struct("!HH")
            response.question = [dns.rrset.RRset(name, klass, kind)]
    with suppress(dns.exception.DNSException):
        if (edns_flags := _edns_flags(query, questions, sum(records))) is not None:
            response.use_edns(0, edns_flags & dns.flags.DO, MAX_UDP_BYTES)
            if edns_flags >> 16 & 0xFF:  # another version, whose options may well be unreadable
                code = dns.rcode.BADVERS
    response.set_rcode(code)
    return response


def _edns_flags(query: bytes, questions: int, records: int) -> int | None:
    """What the OPT record has in place of a TTL."""
    parser = dns.wire.Parser(query, HEADER.size)
    for _ in range(questions):
        _skip_name(parser)
        parser.get_struct("!HH")
    for _ in range(records):
        _skip_name(parser)
        kind, _, ttl, size = parser.get_struct("!HHIH")
        if kind == OPT:
            return int(ttl)
        parser.get_bytes(size)
    return None


def _skip_name(parser: dns.wire.Parser) -> None:
    """It follows no pointer, so that no query takes more steps than it has bytes."""
    while 0 < (size := parser.get_uint8()) < _POINTER:
        parser.get_bytes(size)
    if size:
        parser.get_uint8()
