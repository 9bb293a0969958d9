"""Trying a host's advertised addresses from outside, so that it can say what is closed."""

import asyncio
from contextlib import closing, suppress

from ncsd.client.transport import Call
from ncsd.errors import NcsdError
from ncsd.mesh.sample import Sample, Status
from ncsd.probing.paths import Destination
from ncsd.probing.stamp_prober import StampProber
from ncsd.service.peers import (
    MAX_RECORD_BYTES,
    PeerTransport,
    PlainPeer,
    ask_peer,
    first_to_accept,
    resolve,
)
from ncsd.wire.fleet import FLEET, Contact, Reachability
from ncsd.wire.problems import NotFound, TooMany

MAX_CHECKS_AT_ONCE = 64
CHECK_TIMEOUT_S = 15.0
_PROBES = 4
_PROBE_GAP_S = 0.5


class Reach:
    """Each check comes from new ports, for which no firewall or NAT can be holding a way open."""

    def __init__(self, transport: PeerTransport) -> None:
        self._transport = transport
        self._running = 0

    async def check(self, contact: Contact) -> Reachability:
        if self._running >= MAX_CHECKS_AT_ONCE:
            raise TooMany(f"{MAX_CHECKS_AT_ONCE} addresses are being checked; try again soon")
        self._running += 1
        try:
            where = await resolve(contact)
            http, udp = await asyncio.gather(
                self._http(contact, where), self._udp(contact.name, where)
            )
        except NcsdError:
            return Reachability(http=False, udp=False)
        finally:
            self._running -= 1
        return udp.model_copy(update={"http": http and not udp.refused})

    async def _http(self, contact: Contact, where: Destination) -> bool:
        call = Call("GET", f"{FLEET}/contact", max_reply_bytes=MAX_RECORD_BYTES)
        try:
            return (await ask_peer(self._transport, contact, call, Contact)).name == contact.name
        except (NotFound, TooMany):
            return True  # some ncsd answers; if it is another host's, it refuses the probes
        except PlainPeer:
            with suppress(NcsdError):
                return bool(await first_to_accept(*filter(None, (where, where.fallback))))
        except NcsdError:
            pass
        return False

    async def _udp(self, name: str, where: Destination) -> Reachability:
        answered = asyncio.Event()

        def note(sample: Sample) -> None:
            if sample.status == Status.ANSWERED:
                answered.set()

        # With no name, the probe is not taken for a sign that other hosts reach this one.
        with closing(StampProber("", self._transport.tokens, note)) as prober:
            for _ in range(_PROBES):
                prober.probe(name, where, b"")
                with suppress(TimeoutError):
                    async with asyncio.timeout(_PROBE_GAP_S):
                        await answered.wait()
                    return Reachability(http=False, udp=True)
        return Reachability(http=False, udp=False, refused=prober.counts["refused"] > 0)
