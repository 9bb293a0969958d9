"""Probing hosts at once, because someone is waiting for the answer."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, field

from ncsd.errors import NcsdError
from ncsd.limits import DEAD_AFTER
from ncsd.node.measuring.addresses import AddressBook
from ncsd.pacing import RateLimit
from ncsd.positioning.host.positioner import Positioner
from ncsd.probing.prober import PROBE_TIMEOUT_S, Prober
from ncsd.service.access import Access
from ncsd.service.on_demand import MAX_PER_HOST, WINDOW_S
from ncsd.service.peers import resolve
from ncsd.service.routes import route
from ncsd.wire.fleet import Contact, MeasureReply, MeasureRequest
from ncsd.wire.problems import TooMany

# The RTT is the least of this many samples. They are spread out, or they would queue together.
SAMPLES = 3
_GAP_S = 0.03
_STAGGER_S = 0.002
# After those, a host that is silent gets the rest of its probes at this gap.
_RETRY_S = 0.3


@dataclass(slots=True)
class Inquiry:
    """The samples of one host that is being measured, and their least once that is ``done``.

    Only if the host is ``familiar``, at the address that the node has for it, does it learn from
    them.
    """

    familiar: bool
    samples: list[float] = field(default_factory=list)
    answered: asyncio.Event = field(default_factory=asyncio.Event)
    done: asyncio.Event = field(default_factory=asyncio.Event)

    def record(self, rtt_ms: float | None) -> None:
        if rtt_ms is not None:
            self.samples.append(rtt_ms)
            self.answered.set()

    async def is_answered_within(self, seconds: float) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self.answered.wait()
        return self.answered.is_set()


@dataclass(eq=False)
class Inquiries:
    """While a host is in ``_open``, the outcomes of its probes are to go to its inquiry."""

    _open: dict[str, Inquiry]
    _positioner: Positioner
    _addresses: AddressBook
    _prober: Prober
    _rate: RateLimit = field(default_factory=lambda: RateLimit(MAX_PER_HOST, window_s=WINDOW_S))

    @route("POST", "/v1/fleet/measure", Access.WRITE, peers=True)
    async def measure(self, body: MeasureRequest) -> MeasureReply:
        """For daemons: probe these hosts now."""
        if not all(self._rate.allows(None) for each in body.hosts if each.name not in self._open):
            raise TooMany(
                f"a node measures at most {MAX_PER_HOST} hosts on demand in {WINDOW_S:g} s"
            )
        turns = (self._measure(each, turn * _STAGGER_S) for turn, each in enumerate(body.hosts))
        return MeasureReply(rtt_ms=tuple(await asyncio.gather(*turns)))

    async def _measure(self, host: Contact, wait_s: float) -> float | None:
        if inquiry := self._open.get(name := host.name):
            await inquiry.done.wait()
            return min(inquiry.samples, default=None)
        pair = self._positioner.sweep.ledger.pairs.get(name)
        own = self._addresses.contact(name) or (pair and pair.assignment.contact)
        inquiry = self._open[name] = Inquiry(host == own)
        try:
            await asyncio.sleep(wait_s)
            with suppress(NcsdError):
                await self._probe(host, inquiry)
        finally:
            del self._open[name]
            inquiry.done.set()
        rtt_ms = min(inquiry.samples, default=None)
        if inquiry.familiar:
            self._positioner.sweep.record(name, rtt_ms)
        return rtt_ms

    async def _probe(self, host: Contact, inquiry: Inquiry) -> None:
        name, address = host.name, await resolve(host)
        for sent in range(1, DEAD_AFTER + 1):
            self._prober.probe(name, address, self._positioner.beacon(name))
            if sent < SAMPLES:
                await asyncio.sleep(_GAP_S)
            elif await inquiry.is_answered_within(_RETRY_S):
                break
        await inquiry.is_answered_within(PROBE_TIMEOUT_S - _RETRY_S * (DEAD_AFTER - SAMPLES))
        if 0 < len(inquiry.samples) < SAMPLES:
            await asyncio.sleep(min(SAMPLES * _GAP_S, inquiry.samples[0] / 1000 + _GAP_S))
