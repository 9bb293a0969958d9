"""The ways from this host to another."""

import socket
from typing import Self

from ncsd.wire.addresses import Address, as_ip


class Destination(Address):
    """The address to probe a host at, and one of the other IP version to try if that is silent."""

    fallback: Address | None = None

    @classmethod
    def of(cls, first: Address, fallback: Address | None = None) -> Self:
        destination = cls(*first)
        destination.fallback = fallback
        return destination


def family_of(host: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in host else socket.AF_INET


def source_for(address: Address) -> str | None:
    """This host's address on its route there, if it has a route. Finding it sends nothing."""
    try:
        with socket.socket(family_of(address.host), socket.SOCK_DGRAM) as unsent:
            unsent.connect(address)
            source = as_ip(unsent.getsockname()[0])
    except OSError:
        return None
    # A router's advertisement can leave a host with a default route and no address to use on it.
    return None if source is None or source.is_link_local else str(source)
