"""Reaching other hosts: their addresses, resolved and checked, and their records."""

import asyncio
import socket

from ncsd.client.transport import Call, Transport, trust
from ncsd.errors import InputError
from ncsd.service.access import Guard
from ncsd.service.records import Record
from ncsd.service.settings import DaemonSettings
from ncsd.wire.addresses import Address, as_ip, check_contactable
from ncsd.wire.fleet import Contact, HostRecord
from ncsd.wire.problems import Unavailable

PEER_TIMEOUT_S = 4.0
MAX_RECORD_BYTES = 1 << 18


def peer_transport(settings: DaemonSettings, guard: Guard) -> Transport:
    """Peers are many and each is seldom asked, so no connection is kept."""
    return Transport(
        token=guard.own_token,
        tls=trust(settings.tls_ca),
        timeout_s=PEER_TIMEOUT_S,
        keep_alive=False,
    )


async def resolve(contact: Contact) -> Address:
    """The contact's IP address and port. Raises InputError for one that must not be contacted."""
    host, port = Address.parse(contact.address)
    if as_ip(host) is None:
        try:
            async with asyncio.timeout(PEER_TIMEOUT_S):
                loop = asyncio.get_running_loop()
                found = await loop.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        except OSError as error:
            raise Unavailable(f"the name {host} does not resolve") from error
        host = str(min(found, key=lambda entry: entry[0])[4][0])
    return checked_address(host, port)


def checked_address(host: str, port: int) -> Address:
    address = Address(str(as_ip(host)), port)
    check_contactable(address)
    return address


async def locate(contact: Contact) -> tuple[str, str | None]:
    """A URL with the checked address, so that no second look-up can give another, and the name
    that the host's certificate must have."""
    address = await resolve(contact)
    certified = Address.parse(contact.address).host if contact.tls else None
    return address.url(tls=contact.tls), certified


async def fetch_record(transport: Transport, contact: Contact) -> Record:
    """The host's record, from the host itself."""
    url, certified = await locate(contact)
    call = Call("GET", "/v1/fleet/self", max_reply_bytes=MAX_RECORD_BYTES)
    message = await transport.ask_at(url, call, HostRecord, certified_name=certified)
    if message.name != contact.name:
        raise InputError(f"{contact.address} is now {message.name!r}, not {contact.name!r}")
    return Record(message)
