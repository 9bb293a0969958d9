"""Where to probe each host."""

import asyncio
import time
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass

from ncsd.errors import InputError, NcsdError
from ncsd.probing.paths import Destination
from ncsd.service.peers import checked_address, resolve
from ncsd.service.tasks import wait_for
from ncsd.wire.addresses import Address, as_ip
from ncsd.wire.fleet import Contact

_RESOLVED_FOR_S = 60.0
_RETRY_S = 5.0


@dataclass(slots=True)
class _Entry:
    contact: Contact
    address: Address | None = None
    resolve_at: float = 0.0
    looking: bool = False


class AddressBook:
    """Names are resolved, and one of two addresses chosen, in the background, again and again."""

    def __init__(self) -> None:
        self._entries: dict[str, _Entry] = {}
        self._added = asyncio.Event()

    def add(self, contact: Contact) -> None:
        if (known := self._entries.get(contact.name)) and known.contact == contact:
            return
        entry = self._entries[contact.name] = _Entry(contact)
        host, port = Address.parse(contact.address)
        if as_ip(host) is None or contact.other_address:
            self._added.set()
            return
        entry.resolve_at = float("inf")
        with suppress(InputError):
            entry.address = checked_address(host, port)

    def keep_only(self, names: Collection[str]) -> None:
        self._entries = {name: self._entries[name] for name in names if name in self._entries}

    def address(self, name: str) -> Address | None:
        return entry.address if (entry := self._entries.get(name)) else None

    def all(self) -> Iterator[Address]:
        for entry in self._entries.values():
            if isinstance(entry.address, Destination) and entry.address.fallback:
                yield entry.address.fallback
            if entry.address:
                yield entry.address

    def is_pending(self, name: str) -> bool:
        """Whether the host's name has yet to be looked up for the first time."""
        return name in self._entries and self._entries[name].resolve_at == 0

    async def keep_resolved(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            while True:
                for entry in self._entries.values():
                    if entry.resolve_at <= time.monotonic() and not entry.looking:
                        entry.looking = True
                        tasks.create_task(_look_up(entry))
                await wait_for(self._added, _RETRY_S)


async def _look_up(entry: _Entry) -> None:
    """While the resolver is down, the last address stands."""
    try:
        entry.address, wait_s = await resolve(entry.contact, afresh=True), _RESOLVED_FOR_S
    except NcsdError:
        wait_s = _RETRY_S
    entry.resolve_at, entry.looking = time.monotonic() + wait_s, False
