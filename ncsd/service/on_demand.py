"""Having pairs measured now, by whichever of their ends can be asked."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Sequence

from ncsd.client.transport import Call
from ncsd.errors import NcsdError
from ncsd.limits import MIN_RTT_MS
from ncsd.pacing import RateLimit
from ncsd.positioning.host.trust import LEAST_DRIFT
from ncsd.service.memory import Measurement, Memory
from ncsd.service.peers import PeerTransport, ask_peer
from ncsd.service.records import Record
from ncsd.wire.addresses import Address, check_contactable
from ncsd.wire.fleet import MeasureReply, MeasureRequest
from ncsd.wire.problems import Conflict, TooMany

# In each window, one host may be an end of this many pairs, and a daemon may ask for that many.
WINDOW_S = 10.0
MAX_PER_HOST = 64
MAX_IN_ALL = 2000
_TIMEOUT_S = 7.0

Measure = Callable[[MeasureRequest], Awaitable[MeasureReply]]


class OnDemand:
    """``local`` has, under a node's own name, how it measures without a request to itself."""

    def __init__(self, memory: Memory, to_peers: PeerTransport) -> None:
        self.local: dict[str, Measure] = {}
        self.measured = 0
        self._memory, self._to_peers = memory, to_peers
        self._by_host = RateLimit(MAX_PER_HOST, window_s=WINDOW_S)
        self._in_all = RateLimit(MAX_IN_ALL, window_s=WINDOW_S)

    async def ensure(self, a: Record, others: Sequence[Record], max_age_s: float) -> None:
        """Measure the pairs that have no measurement so young. Raises if in the end none has."""
        since = self._memory.clock() - max_age_s
        known = ((b, self._memory.recall(a, b)) for b in others if b.name != a.name)
        if not (stale := [b for b, found in known if not found or found.measured_at < since]):
            return
        self._count(a, stale)
        if first := await self._measure(a, stale):
            failures = await asyncio.gather(*(self._measure(b, [a]) for b in stale))
            if len(stale) == len(others) and all(failures):
                raise Conflict(f"neither end can be asked to measure now: {first}; {failures[0]}")

    def _count(self, a: Record, others: list[Record]) -> None:
        for b in others:
            if not (
                self._by_host.allows(a.name)
                and self._by_host.allows(b.name)
                and self._in_all.allows(None)
            ):
                raise TooMany(
                    f"in {WINDOW_S:g} s, at most {MAX_PER_HOST} pairs of one host are measured on "
                    f"demand, and {MAX_IN_ALL:,} in all; wait, or give a larger 'max_age_s'"
                )

    async def _measure(self, a: Record, others: list[Record]) -> str | None:
        """Gives the reason if the host could not be asked."""
        asked = MeasureRequest(hosts=tuple(b.to_contact() for b in others))
        call = Call("POST", "/v1/fleet/measure", body=asked, timeout_s=_TIMEOUT_S)
        try:
            for b in others:
                check_contactable(Address.parse(b.address))
            if measure := self.local.get(a.name):
                reply = await measure(asked)
            else:
                reply = await ask_peer(self._to_peers, a.to_contact(), call, MeasureReply)
        except TooMany:
            raise
        except NcsdError as error:
            return f"{a.name} ({str(error)[:200]})"
        if len(reply.rtt_ms) != len(others):
            return f"{a.name} (its reply is not of the hosts that were asked for)"
        width, now = max(self._memory.drift(a), LEAST_DRIFT), self._memory.clock()
        for b, rtt_ms in zip(others, reply.rtt_ms, strict=True):
            found_ms = math.inf if rtt_ms is None else max(rtt_ms, MIN_RTT_MS)
            self._memory.note(a.name, b.name, Measurement.around(found_ms, width, now))
            if not (a.link_to(b.name) or self._memory.swept(a, b)):
                self._memory.ask(a, b)
        self.measured += len(others)
        return None
