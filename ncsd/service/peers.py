"""Reaching other hosts: their addresses, resolved and checked, and requests that carry no token."""

import asyncio
import functools
import socket
import time
from typing import NamedTuple

from aiohappyeyeballs import start_connection

from ncsd.client import names
from ncsd.client.transport import Call, Transport, trust
from ncsd.errors import InputError, NcsdError
from ncsd.probing.handshake import half_opening_socket
from ncsd.probing.paths import Destination, family_of, source_for
from ncsd.service.access import Guard
from ncsd.service.process import share_of_files
from ncsd.service.records import Record
from ncsd.service.settings import DaemonSettings
from ncsd.wire.addresses import Address, as_ip, check_contactable
from ncsd.wire.codec import M
from ncsd.wire.fleet import FLEET, Contact, HostRecord
from ncsd.wire.problems import Forbidden, Unauthorized, Unavailable
from ncsd.wire.proofs import Callee, Prover
from ncsd.wire.tokens import TokenFile

PEER_TIMEOUT_S = 4.0
_MOST_CONNECTIONS = 1024
_MOST_PROVERS = 1024
MAX_RECORD_BYTES = 1 << 18
# How long the first address has before the second is tried too, as RFC 8305 recommends.
_HEAD_START_S = 0.25


class PlainPeer(Unavailable):
    """The peer was not asked, as that would have meant leaving TLS."""


class PeerTransport(Transport):
    """It sends no token. Peers are many and each is seldom asked, so it keeps no connection."""

    def __init__(self, settings: DaemonSettings, tokens: TokenFile | None) -> None:
        tls = trust(settings.tls_ca)
        super().__init__(
            tls=tls,
            timeout_s=PEER_TIMEOUT_S,
            keep_alive=False,
            connections=share_of_files(1 / 16, _MOST_CONNECTIONS),
        )
        self.tokens = tokens
        self.tls_only = settings.tls_cert is not None
        # Each is kept for its peer's nonce, which saves the next call a round trip.
        self.prover_for = functools.lru_cache(_MOST_PROVERS)(self._new_prover)

    def _new_prover(self, peer: Callee) -> Prover | None:
        return Prover(self.tokens, peer) if self.tokens else None


def peer_transport(settings: DaemonSettings, guard: Guard) -> PeerTransport:
    return PeerTransport(settings, guard.fleet_tokens)


class Located(NamedTuple):
    """How to call a peer. ``url`` has the checked address, so no second look-up can change it."""

    url: str
    certified_name: str | None
    prover: Prover | None


async def ask_peer(transport: PeerTransport, contact: Contact, call: Call, reply: type[M]) -> M:
    """Call a route that is marked ``peers=True``. A peer that refuses the proof is Unavailable."""
    peer = await locate(transport, contact)
    try:
        return await transport.ask_at(
            peer.url, call, reply, certified_name=peer.certified_name, prover=peer.prover
        )
    except Unauthorized as error:
        raise Unavailable(wants_token(contact.name)) from error
    except Forbidden as error:
        raise Unavailable(f"{peer.url} refuses a call for {contact.name!r}: {error}") from error


def wants_token(name: str) -> str:
    return f"{name} needs the fleet token: give this daemon the same --token-file"


async def fetch_record(transport: PeerTransport, contact: Contact) -> Record:
    """The host's record, from the host itself."""
    call = Call("GET", f"{FLEET}/self", max_reply_bytes=MAX_RECORD_BYTES)
    message = await ask_peer(transport, contact, call, HostRecord)
    if message.name != contact.name:
        raise InputError(f"{contact.address} is now {message.name!r}, not {contact.name!r}")
    return Record(message, time.monotonic())


async def locate(transport: PeerTransport, contact: Contact) -> Located:
    """At either address, a host's certificate must name the first."""
    if transport.tls_only and not contact.tls:
        raise PlainPeer(
            f"{contact.name} serves plain HTTP, which a daemon that serves TLS never speaks to a "
            "peer: give it --tls-cert"
        )
    usable = await _usable(contact)
    address = await first_to_accept(*usable) if len(usable) > 1 else next(iter(usable))
    certified = Address.parse(contact.address).host if contact.tls else None
    url = address.url(tls=contact.tls)
    return Located(url, certified, transport.prover_for(Callee(contact.name, usable[address])))


async def resolve(contact: Contact, *, afresh: bool = False) -> Destination:
    """Where to probe the host. Raises InputError for an address that must not be contacted.

    With ``afresh`` it waits for a slow resolver, and takes no earlier answer.
    """
    return Destination.of(*await _usable(contact, afresh=afresh))


async def first_to_accept(*addresses: Address) -> Address:
    """Which of them answers a TCP handshake first. It is not completed, as anything may listen."""
    choices = [(family_of(each.host), socket.SOCK_STREAM, 0, "", each) for each in addresses]
    try:
        async with asyncio.timeout(PEER_TIMEOUT_S):
            winner = await start_connection(
                choices,
                happy_eyeballs_delay=_HEAD_START_S,
                socket_factory=lambda choice: half_opening_socket(choice[0]),
            )
    except OSError as error:
        raise Unavailable(f"cannot connect to {' or '.join(map(str, addresses))}") from error
    with winner:
        return next(each for each in addresses if family_of(each.host) == winner.family)


def checked_address(host: str, port: int) -> Address:
    address = Address(str(as_ip(host)), port)
    check_contactable(address)
    return address


async def _usable(contact: Contact, *, afresh: bool = False) -> dict[Address, str]:
    """At most one address of each family, best first, each with the text that advertised it."""
    found: dict[Address, str] = {}
    failures: list[NcsdError] = []
    for text in contact.addresses():
        try:
            for address in await look_up(Address.parse(text), afresh=afresh):
                if family_of(address.host) not in [family_of(each.host) for each in found]:
                    found[checked_address(*address)] = text
        except NcsdError as error:
            failures.append(error)
    if not found:
        raise failures[0]
    if len(found) == 1:
        return found
    return {address: text for address, text in found.items() if source_for(address)} or found


async def look_up(address: Address, *, afresh: bool = False) -> list[Address]:
    """The IP addresses that it stands for, those of IPv4 first."""
    host, port = address
    ask = names.look_up_afresh if afresh else names.look_up
    hosts = [host] if as_ip(host) else await ask(host)
    return [Address(each, port) for each in sorted((str(as_ip(h)) for h in hosts), key=family_of)]
