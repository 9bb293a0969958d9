"""Finding the addresses that a node should advertise."""

import asyncio
import ipaddress
import socket
import time
from collections.abc import Iterable
from contextlib import suppress

from yarl import URL

from ncsd.node.settings import NodeSettings
from ncsd.probing.paths import family_of, source_for
from ncsd.service.peers import look_up
from ncsd.wire.addresses import Address, base_url, is_loopback, is_wildcard, parse_advertised
from ncsd.wire.problems import Unavailable

# Routes are looked at before every heartbeat. Listing a host's interfaces can cost far more.
_INTERFACES_KEPT_S = 30.0


class NoAddress(Unavailable):
    """The host has no address that the node listens on."""


class Whereabouts:
    """``addresses`` has one address, or one of each IP version."""

    def __init__(self, settings: NodeSettings, bound: Address, last: str | None) -> None:
        """``last`` is the IP address that it advertised in its last run."""
        self.addresses = parse_advertised(settings.advertise or str(bound), bound.port)
        self.is_fixed = bool(settings.advertise) or not is_wildcard(bound.host)
        self._bound, self._last = bound, last
        self._urls = [URL(base_url(url)) for url in settings.servers]
        self._servers: list[Address] = []
        self._beside: tuple[str, str | None, float] = "", None, 0.0

    async def find(self, peers: Iterable[Address], *, afresh: bool) -> None:
        """Take the address on the route to a server or, if that is on this machine, to a peer.

        With no peer yet, the last address stands if the host still has it.
        """
        if self.is_fixed:
            return
        if afresh:
            await self._look_up_servers()
        sources = list(filter(None, map(source_for, self._servers)))
        if not sources:
            raise Unavailable(f"no route to {', '.join(map(str, self._urls))}, or no such name")
        kept = filter(_is_usable, filter(None, [self._last]))
        if outward := _outward(sources) or _outward(map(source_for, peers)) or _outward(kept):
            hosts = self._of_each_family(outward)
        else:
            hosts = ["127.0.0.1" if self._bound.host == "0.0.0.0" else min(sources, key=family_of)]
        self.addresses = tuple(Address(host, self._bound.port) for host in hosts)
        self._last = hosts[0]

    async def _look_up_servers(self) -> None:
        """While the resolver is down, the last addresses stand."""
        asked = (look_up(Address(url.raw_host or "", url.port or 0)) for url in self._urls)
        answers = await asyncio.gather(*asked, return_exceptions=True)
        found = [address for each in answers if isinstance(each, list) for address in each]
        self._servers = found or self._servers

    def _of_each_family(self, sources: list[str]) -> list[str]:
        """Of several routes, the one in use is kept, so that the address changes only for cause."""
        held = {address.host for address in self.addresses}
        first, *rest = sorted(sources, key=lambda host: (family_of(host), host not in held))
        if self._bound.host == "0.0.0.0" and family_of(first) == socket.AF_INET:
            return [first]
        other = next((host for host in rest if family_of(host) != family_of(first)), None)
        other = other or self._on_the_interface_of(first)
        if self._bound.host == "::":
            return [first, other] if other else [first]
        if other is None:
            raise NoAddress(
                f"this node listens on IPv4 only, but has no IPv4 address beside {first}: give it "
                f"--listen [::]:{self._bound.port}"
            )
        return [other]

    def _on_the_interface_of(self, host: str) -> str | None:
        """An address of the other IP version. Another interface may be a container's bridge."""
        asked, other, until = self._beside
        if asked != host or time.monotonic() >= until:
            found = _siblings(host)
            other = other if other in found else next(iter(found), None)
            self._beside = host, other, time.monotonic() + _INTERFACES_KEPT_S
        return other


def _outward(sources: Iterable[str | None]) -> list[str]:
    return [host for host in sources if host and not is_loopback(host)]


def _siblings(host: str) -> list[str]:
    """Public ones first."""
    import ifaddr  # it runs ldconfig, which most nodes need not wait for

    with suppress(OSError, UnicodeError):
        for adapter in ifaddr.get_adapters():
            hosts = [each.ip if isinstance(each.ip, str) else each.ip[0] for each in adapter.ips]
            if host in hosts:
                usable = [h for h in hosts if family_of(h) != family_of(host) and _is_usable(h)]
                return sorted(usable, key=lambda each: not ipaddress.ip_address(each).is_global)
    return []


def _is_usable(host: str) -> bool:
    """An IPv6 address cannot be bound while it is on trial, or if it has proved a duplicate."""
    if is_loopback(host) or ipaddress.ip_address(host).is_link_local:
        return False
    with suppress(OSError), socket.socket(family_of(host), socket.SOCK_DGRAM) as trial:
        trial.bind((host, 0))
        return True
    return False
