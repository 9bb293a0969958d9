"""Trying a host's advertised address from outside, so that it can say why nobody probes it."""

import asyncio
from contextlib import closing, suppress

from ncsd.errors import NcsdError
from ncsd.probing.stamp_prober import StampProber
from ncsd.service.peers import NoProofTaken, PeerTransport, fetch_record, resolve
from ncsd.wire.addresses import Address
from ncsd.wire.fleet import Contact, Reachability
from ncsd.wire.problems import TooMany
from ncsd.wire.tokens import TokenFile

MAX_CHECKS_AT_ONCE = 64
_PROBES = 4
_PROBE_GAP_S = 0.5


class Reach:
    def __init__(self, transport: PeerTransport, tokens: TokenFile | None) -> None:
        self._transport = transport
        self._tokens = tokens
        self._running = 0

    async def check(self, contact: Contact) -> Reachability:
        if self._running >= MAX_CHECKS_AT_ONCE:
            raise TooMany(f"{MAX_CHECKS_AT_ONCE} addresses are being checked; try again soon")
        self._running += 1
        try:
            address = await resolve(contact)
            http, udp = await asyncio.gather(self._http(contact), self._udp(contact.name, address))
        except NcsdError:
            http = udp = False
        finally:
            self._running -= 1
        return Reachability(http=http, udp=udp)

    async def _http(self, contact: Contact) -> bool:
        try:
            await fetch_record(self._transport, contact)
        except NcsdError as error:
            return isinstance(error, NoProofTaken)
        return True

    async def _udp(self, name: str, address: Address) -> bool:
        answered = asyncio.Event()

        def note(_name: str, rtt_ms: float | None, _beacon: bytes | None) -> None:
            if rtt_ms is not None:
                answered.set()

        # With no name, the probe is not taken for a sign that other hosts reach this one.
        with closing(StampProber("", self._tokens, note)) as prober:
            for _ in range(_PROBES):
                prober.probe(name, address, b"")
                with suppress(TimeoutError):
                    return await asyncio.wait_for(answered.wait(), _PROBE_GAP_S)
        return False
