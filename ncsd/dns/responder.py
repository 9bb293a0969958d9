"""From a query's bytes to its reply's: what is read, what is repeated, and what is held back."""

import functools
import logging
import time
from collections import Counter
from collections.abc import Iterator
from ipaddress import ip_address, ip_network
from typing import NamedTuple

import dns.flags
import dns.message
import dns.opcode
import dns.rcode
from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily

from ncsd.dns.addresses import Ip
from ncsd.dns.failures import HEADER, failure
from ncsd.dns.view import site_of
from ncsd.dns.zone import MAX_UDP_BYTES, Zone
from ncsd.pacing import RateLimit
from ncsd.service.operations import labelled
from ncsd.service.settings import DaemonSettings
from ncsd.wire.addresses import as_ip

# All networks together get this many times one network's rate of long replies.
_NETWORKS = 10
_REPEATED_S = 0.5
_MAX_REPEATED = 4096
# A question, an IXFR's SOA, EDNS and a signature. Parsing hundreds would only waste time.
_MAX_RECORDS = 4
_FIRST_USER_PORT = 1024
_PLAIN_UDP_BYTES, _MAX_TCP_BYTES = 512, 0xFFFF
_CODES = "noerror", "nxdomain", "servfail", "refused", "formerr", "notimp", "badvers"
_REASONS = "truncated", "rate", "busy", "unreadable"

_log = logging.getLogger(__name__)


class Incoming(NamedTuple):
    """A query's bytes, where it came from, and the address that it was sent to."""

    data: bytes
    host: str
    port: int
    asked: str
    udp: bool

    def key(self) -> tuple[bytes, str, str, bool]:
        """The same for queries that get the same reply."""
        return self.data[2:], self.host, self.asked, self.udp


class _Reply(NamedTuple):
    """Each form lacks the ID. ``short`` has no records, and tells the asker to come over TCP."""

    code: str
    whole: bytes
    short: bytes


class Responder:
    """Call ``admits``, then ``repeat``, then ``work_out`` if that gave None.

    An empty reply is one that must not be sent.
    """

    def __init__(self, zone: Zone, settings: DaemonSettings) -> None:
        self.limited = Counter(dict.fromkeys(_REASONS, 0))
        self._codes = Counter(dict.fromkeys(_CODES, 0))
        self._zone = zone
        self._queries = RateLimit(settings.rate_limit)
        self._long = RateLimit(settings.dns_rate_limit)
        self._all_long = RateLimit(_NETWORKS * settings.dns_rate_limit)
        self._repeated: dict[tuple[bytes, str, str, bool], _Reply] = {}
        self._repeated_until = 0.0

    def admits(self, incoming: Incoming) -> bool:
        """A response is never answered, so that two servers cannot be set at each other."""
        data = incoming.data
        if len(data) < HEADER.size or data[2] & 0x80:
            self.limited["unreadable"] += 1
        elif not self._queries.allows(incoming.host):
            self.limited["rate"] += 1
        else:
            return True
        return False

    def repeat(self, incoming: Incoming) -> bytes | None:
        """The reply that this very query from this address has just had, if any."""
        if (now := time.monotonic()) > self._repeated_until:
            self._repeated, self._repeated_until = {}, now + _REPEATED_S
        reply = self._repeated.get(incoming.key())
        return reply and self._sendable(incoming, reply)

    async def work_out(self, incoming: Incoming) -> bytes:
        with_short = incoming.udp and _site(incoming.host) is not None
        if (query := _parsed(incoming.data)) is None:
            # Old services on low ports answer anything, so a forged source could start an exchange.
            if incoming.udp and incoming.port < _FIRST_USER_PORT:
                self.limited["unreadable"] += 1
                return b""
            known = dns.opcode.from_flags(HEADER.unpack_from(incoming.data)[1]) == dns.opcode.QUERY
            response = failure(incoming.data, dns.rcode.FORMERR if known else dns.rcode.NOTIMP)
            return self._sendable(incoming, _rendered(response, _PLAIN_UDP_BYTES, with_short))
        size = min(max(query.payload, _PLAIN_UDP_BYTES), MAX_UDP_BYTES)
        try:
            response = await self._zone.respond(query, _ip(incoming.host), _ip(incoming.asked))
            reply = _rendered(response, size if incoming.udp else _MAX_TCP_BYTES, with_short)
        except Exception:  # noqa: BLE001 - one query must not take the daemon down
            _log.exception("a DNS query failed")
            reply = _rendered(failure(incoming.data, dns.rcode.SERVFAIL), size, with_short)
        if len(self._repeated) < _MAX_REPEATED:
            self._repeated[incoming.key()] = reply
        return self._sendable(incoming, reply)

    def metrics(self) -> Iterator[Metric]:
        kind = CounterMetricFamily
        yield labelled(kind, "ncsd_dns_replies", "DNS replies.", "code", self._codes)
        yield labelled(kind, "ncsd_dns_limited", "DNS queries held back.", "reason", self.limited)

    def _sendable(self, incoming: Incoming, reply: _Reply) -> bytes:
        """Only UDP from another machine can have a forged source, and be used to amplify."""
        room, body = len(incoming.data) - 2, reply.whole
        if incoming.udp and len(body) > room and (site := _site(incoming.host)):
            if self._all_long.has_room(None) and self._long.allows(site):
                self._all_long.allows(None)
            else:
                self.limited["truncated"] += 1
                return incoming.data[:2] + reply.short if len(reply.short) <= room else b""
        self._codes[reply.code] += 1
        return incoming.data[:2] + body


def _parsed(data: bytes) -> dns.message.Message | None:
    if sum(HEADER.unpack_from(data)[2:]) > _MAX_RECORDS:
        return None
    try:
        return dns.message.from_wire(data)
    except Exception:  # noqa: BLE001 - not all of dnspython's record parsers raise its own errors
        return None


def _rendered(response: dns.message.Message, size: int, with_short: bool) -> _Reply:
    whole = short = response.to_wire(max_size=size, prefer_truncation=True, want_shuffle=False)
    if with_short:
        response.answer, response.authority, response.additional = [], [], []
        response.flags |= dns.flags.TC
        short = response.to_wire(max_size=size, prefer_truncation=True)
    return _Reply(response.rcode().name.lower(), whole[2:], short[2:])


@functools.lru_cache(_MAX_REPEATED)
def _ip(host: str) -> Ip:
    bare = host.partition("%")[0]
    return as_ip(bare) or ip_address(bare)


@functools.lru_cache(_MAX_REPEATED)
def _site(host: str) -> str | None:
    """None for loopback."""
    return None if (ip := _ip(host)).is_loopback else str(site_of(ip_network(ip)))
