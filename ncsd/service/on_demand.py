"""Having pairs measured now, by whichever of their ends can be asked."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence

import numpy as np

from ncsd.client.transport import Call
from ncsd.errors import NcsdError
from ncsd.mesh.table import Columns, Identities, code_of
from ncsd.pacing import RateLimit
from ncsd.service.memory import Memory
from ncsd.service.peers import PeerTransport, ask_peer
from ncsd.service.records import Record
from ncsd.wire.addresses import Address, check_contactable
from ncsd.wire.duties import Duty
from ncsd.wire.fleet import FLEET, Contact, MeasureReply, MeasureRequest
from ncsd.wire.problems import Conflict, TooMany

# In each window, one host may be an end of this many pairs, and a daemon may ask for that many.
WINDOW_S = 10.0
MAX_PER_HOST = 64
MAX_IN_ALL = 2000
_TIMEOUT_S = 8.0

Measure = Callable[[MeasureRequest], Awaitable[MeasureReply]]
# Has a node measure a target.
MeasureTarget = Callable[[Record, Record], Awaitable[None]]


class OnDemand:
    """``local`` has, under a node's own name, how it measures without a request to itself.

    Only a server has ``of_targets``, since it holds the limit on what each target is sent.
    """

    def __init__(self, memory: Memory, to_peers: PeerTransport) -> None:
        self.local: dict[str, Measure] = {}
        self.of_targets: MeasureTarget | None = None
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
        # A target that many ask about must not fail a question that is about nodes too.
        must = a.target or all(b.target for b in others)
        stale = [b for b in stale if must or not b.target or self._by_host.has_room(b.name)]
        self._count(a, stale)
        nodes = [b for b in stale if not (a.target or b.target)]
        asked = [self._measure_target(a, b, must=must) for b in stale if a.target or b.target]
        failures = await asyncio.gather(*asked, *[self._by_either(a, nodes) for _ in nodes[:1]])
        if len(stale) == len(others) and all(failures):
            raise Conflict(f"neither end can be asked to measure now: {failures[-1]}")

    async def ask(self, node: Record, hosts: Sequence[Contact | Duty]) -> None:
        """Have the node probe these now, and take its rows into the table."""
        asked = MeasureRequest(hosts=tuple(hosts))
        if measure := self.local.get(node.name):
            await measure(asked)
        else:
            call = Call("POST", f"{FLEET}/measure", body=asked, timeout_s=_TIMEOUT_S)
            reply = await ask_peer(self._to_peers, node.to_contact(), call, MeasureReply)
            if reply.identity != node.identity:
                raise Conflict("it has just moved")
            rows = Columns.unpack(reply.rows, self._memory.clock())
            self._memory.take(node, rows.where(np.isin(rows.to, _identities(hosts))))
        self.measured += len(hosts)

    async def _by_either(self, a: Record, others: list[Record]) -> str | None:
        """Gives the reason if no pair could be measured."""
        if first := await self._measure(a, others):
            failures = await asyncio.gather(*(self._measure(b, [a]) for b in others))
            for b, failure in zip(others, failures, strict=True):
                if not failure:
                    self._stand_for(b, a)
            return f"{first}; {failures[0]}" if all(failures) else None
        return None

    def _stand_for(self, a: Record, b: Record) -> None:
        """The pair's new row is the answer the other way too, which an old row there would hide."""
        table = self._memory.table
        if b.name not in self.local and (found := table.read(a.identity, b.identity)):
            table.put(b.identity, a.identity, code_of(found.rtt_ms), found.at)

    async def _measure_target(self, a: Record, b: Record, *, must: bool) -> str | None:
        node, target = (b, a) if a.target else (a, b)
        if node.target:
            return "both are targets, which send no probes"
        if self.of_targets is None:
            return f"{target.name} is a target, which is measured only through a server"
        try:
            await self.of_targets(node, target)
        except NcsdError as error:
            if must and isinstance(error, TooMany):
                raise
            return f"{target.name} is a target; {node.name} ({str(error)[:200]})"
        return None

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
        try:
            for b in others:
                check_contactable(Address.parse(b.address))
            await self.ask(a, [b.to_contact() for b in others])
        except TooMany:
            raise
        except NcsdError as error:
            return f"{a.name} ({str(error)[:200]})"
        return None


def _identities(hosts: Sequence[Contact | Duty]) -> Identities:
    return np.array([host.identity for host in hosts], np.uint64)
