"""The IP addresses to give out for a host."""

import asyncio
import math
from contextlib import suppress
from functools import partial
from ipaddress import IPv4Address, IPv6Address

from ncsd.client.names import look_up_afresh
from ncsd.dns.recent import Recent
from ncsd.errors import InputError
from ncsd.service.records import Record
from ncsd.wire.addresses import Address, as_ip, check_contactable
from ncsd.wire.problems import Unavailable

Ip = IPv4Address | IPv6Address

MAX_ADDRESSES = 16
_RESOLVED_FOR_S = 30.0
# Askers must leave room for the daemon's own look-ups.
_RESOLVING_AT_ONCE = 64
_ANY_PORT = 1


def hosts_of(*addresses: str | None) -> list[str]:
    """Each address without its port, if it has one."""
    return [Address.parse(address, _ANY_PORT).host for address in addresses if address]


class HostAddresses:
    """A host that goes by a name is resolved here, since forwarders do not follow a CNAME."""

    def __init__(self) -> None:
        self._resolved: Recent[list[Ip]] = Recent(_RESOLVED_FOR_S, math.inf)
        self._turn = asyncio.Semaphore(_RESOLVING_AT_ONCE)

    async def of(self, record: Record) -> list[Ip]:
        """Empty if its name has never resolved."""
        found: list[Ip] = []
        for host in hosts_of(record.address, record.other_address):
            if ip := as_ip(host):
                found.append(ip)
            else:
                with suppress(Unavailable):
                    found += await self._resolved.get(host, partial(self._resolve, host))
        return list(dict.fromkeys(found))

    async def aclose(self) -> None:
        await self._resolved.aclose()

    async def _resolve(self, host: str) -> list[Ip]:
        async with self._turn:
            texts = await look_up_afresh(host)
        found = []
        for text in sorted(set(texts)):
            with suppress(InputError):
                check_contactable(Address(text, _ANY_PORT))
                found += [ip] if (ip := as_ip(text)) else []
        return found[:MAX_ADDRESSES]
