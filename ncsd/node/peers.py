"""Reaching other hosts: their addresses, resolved and checked, and their records."""

import asyncio
import socket
import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass

from ncsd.client.transport import Call, Transport, trust
from ncsd.errors import InputError, NcsdError
from ncsd.service.access import Guard
from ncsd.service.records import Record
from ncsd.service.settings import DaemonSettings
from ncsd.service.tasks import wait_for
from ncsd.wire.addresses import Address, as_ip, check_contactable
from ncsd.wire.fleet import Contact, HostRecord
from ncsd.wire.problems import Unavailable

PEER_TIMEOUT_S = 4.0
MAX_RECORD_BYTES = 1 << 18
_RESOLVED_FOR_S = 60.0
_RETRY_S = 5.0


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
    return _checked(host, port)


def _checked(host: str, port: int) -> Address:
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


@dataclass(slots=True)
class _Entry:
    contact: Contact
    address: Address | None = None
    resolve_at: float = 0.0


class AddressBook:
    """Where to probe each host. Names are resolved in the background, again and again."""

    def __init__(self) -> None:
        self._entries: dict[str, _Entry] = {}
        self._added = asyncio.Event()

    def add(self, contact: Contact) -> None:
        if (known := self._entries.get(contact.name)) and known.contact == contact:
            return
        entry = self._entries[contact.name] = _Entry(contact)
        host, port = Address.parse(contact.address)
        if as_ip(host) is None:
            self._added.set()
            return
        entry.resolve_at = float("inf")
        with suppress(InputError):
            entry.address = _checked(host, port)

    def keep_only(self, names: Collection[str]) -> None:
        self._entries = {name: self._entries[name] for name in names if name in self._entries}

    def contact(self, name: str) -> Contact | None:
        return entry.contact if (entry := self._entries.get(name)) else None

    def address(self, name: str) -> Address | None:
        return entry.address if (entry := self._entries.get(name)) else None

    def is_pending(self, name: str) -> bool:
        """Whether the host's name has yet to be looked up for the first time."""
        return name in self._entries and self._entries[name].resolve_at == 0

    async def keep_resolved(self) -> None:
        while True:
            due = [each for each in self._entries.values() if each.resolve_at <= time.monotonic()]
            await asyncio.gather(*map(_look_up, due))
            await wait_for(self._added, _RETRY_S)


async def _look_up(entry: _Entry) -> None:
    """While the resolver is down, the last address stands."""
    try:
        entry.address, wait_s = await resolve(entry.contact), _RESOLVED_FOR_S
    except NcsdError:
        wait_s = _RETRY_S
    entry.resolve_at = time.monotonic() + wait_s
