"""Network addresses: how they are written, and which of them a daemon may contact."""

import ipaddress
import re
from typing import Literal, NamedTuple, TypeAlias
from urllib.parse import urlsplit

from ncsd.errors import InputError

SERVER_PORT = 7400
NODE_PORT = 7401

_HOST_NAME = re.compile(r"(?=.{1,253}$)(?:[A-Za-z0-9_][A-Za-z0-9_-]{0,62}(?:\.|$))+")
_NAT64 = ipaddress.ip_network("64:ff9b::/96")
_THIS_NETWORK = ipaddress.ip_network("0.0.0.0/8")
# Clouds that keep their metadata service outside the link-local ranges.
_METADATA = frozenset(map(ipaddress.ip_address, ("fd00:ec2::254", "100.100.100.200")))

_Ip = ipaddress.IPv4Address | ipaddress.IPv6Address
IpVersion: TypeAlias = Literal[4, 6]


class Address(NamedTuple):
    """An IP address or host name, and a port."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str, default_port: int | None = None) -> "Address":
        """Read ``host:port`` or ``[ipv6]:port``; with a default, the port may be left out."""
        if match := re.fullmatch(r"\[([^\]]*)\](?::(.*))?", text):
            host, port = match.groups()
        elif text.count(":") == 1:
            host, port = text.split(":")
        else:
            host, port = text, None
        if "%" in host or not (_HOST_NAME.fullmatch(host) or as_ip(host)):
            raise InputError(f"{text!r} is not an address: write HOST:PORT or [IPV6]:PORT")
        if port is None and default_port is not None:
            return cls(host, default_port)
        if port is None or not re.fullmatch(r"[0-9]{1,5}", port) or int(port) > 65535:
            raise InputError(f"{text!r} needs a port from 0 to 65535, as in HOST:PORT")
        return cls(host, int(port))

    @classmethod
    def parse_listen(cls, text: str, default_port: int) -> "Address":
        """As ``parse``, and ``:port`` alone means every IPv4 address."""
        return cls.parse(f"0.0.0.0{text}" if text.rfind(":") == 0 else text, default_port)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def url(self, *, tls: bool) -> str:
        return f"{'https' if tls else 'http'}://{self}"


def parse_advertised(text: str, default_port: int) -> tuple[Address, ...]:
    """One address, or one of each IP version with a comma between them."""
    addresses = tuple(Address.parse(part.strip(), default_port) for part in text.split(","))
    versions = [ip.version for each in addresses if (ip := as_ip(each.host))]
    if len(addresses) > 2 or len(set(versions)) < len(versions):
        raise InputError(f"{text!r}: advertise one address, or one of IPv4 and one of IPv6")
    return addresses


def as_ip(host: str) -> _Ip | None:
    """The host as an IP address, with an IPv4-mapped one unwrapped; None for a name."""
    try:
        ip = ipaddress.ip_address(host)
    except ValueError:
        return None
    return (ip.ipv4_mapped or ip) if isinstance(ip, ipaddress.IPv6Address) else ip


def is_loopback(host: str) -> bool:
    return ip.is_loopback if (ip := as_ip(host)) else host.lower() == "localhost"


def is_wildcard(host: str) -> bool:
    return (ip := as_ip(host)) is not None and ip.is_unspecified


def check_contactable(address: Address) -> None:
    """Refuse an address that a peer must not send us to. Check a name again once resolved."""
    ip = as_ip(address.host)
    if isinstance(ip, ipaddress.IPv6Address):
        ip = ipaddress.IPv4Address(ip.packed[12:]) if ip in _NAT64 else ip.sixtofour or ip
    if address.port == 0:
        kind = "portless"
    elif ip is None or ip.is_loopback:
        return
    elif ip.is_link_local or ip in _METADATA:
        kind = "link-local or metadata"
    elif ip.is_multicast:
        kind = "multicast"
    elif ip.is_unspecified or ip.is_reserved or ip in _THIS_NETWORK:
        kind = "wildcard, broadcast or reserved"
    else:
        return
    raise InputError(f"{address} is a {kind} address, which ncsd never contacts")


def base_url(text: str) -> str:
    """A daemon's URL without its last slash. A bare ``host`` or ``host:port`` means HTTP."""
    if "://" not in text:
        return Address.parse(text, SERVER_PORT).url(tls=False)
    try:
        parts = urlsplit(text)
        Address.parse(parts.netloc, SERVER_PORT)
        valid = parts.scheme in ("http", "https") and not (parts.query or parts.fragment)
    except ValueError:
        valid = False
    if not valid:
        shown = re.sub(r"//.*@", "//...@", text)
        raise InputError(f"{shown!r} is not a daemon's URL: write it like http://127.0.0.1:7400")
    return parts.geturl().rstrip("/")
