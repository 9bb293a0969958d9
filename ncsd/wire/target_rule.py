"""Which addresses may be probed as targets. A server checks it, and each node checks again."""

import ipaddress
from collections.abc import Iterable
from typing import TypeAlias

from ncsd.errors import InputError
from ncsd.wire.addresses import Address, as_ip, check_contactable

MAX_NETWORKS = 64
IpNetwork: TypeAlias = ipaddress.IPv4Network | ipaddress.IPv6Network


def read_networks(texts: Iterable[str]) -> tuple[IpNetwork, ...]:
    networks = tuple(map(_network, texts))
    if len(networks) > MAX_NETWORKS:
        raise InputError(f"give at most {MAX_NETWORKS} of --target-network")
    return networks


def check_probeable(host: str, networks: Iterable[IpNetwork]) -> None:
    """Raises InputError unless the host is an IP address, in a network, that may be contacted."""
    if (ip := as_ip(host)) is None or "%" in host:
        raise InputError(f"{host!r} is not a plain IP address")
    try:
        check_contactable(Address(host, 1))
    except InputError as error:
        raise InputError(f"{ip} {str(error).partition(' ')[2]}") from None
    if not any(ip in network for network in networks):
        raise InputError(f"{ip} is in no --target-network of the server, so it is not probed")


def _network(text: str) -> IpNetwork:
    """Bits past the prefix are refused, as 10.1.2.3/8 is more likely a slip than a wish."""
    try:
        return ipaddress.ip_network(text.strip())
    except ValueError as error:
        raise InputError(
            f"--target-network is a network such as 10.1.0.0/16 or fd00::/48: {str(error)[:200]}"
        ) from None
