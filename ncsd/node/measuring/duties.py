"""Probing the targets that a server assigns, in turns taken from the node's usual rate."""

import asyncio
import math
import random
import socket
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from ncsd.errors import InputError
from ncsd.limits import MAX_RTT_MS, TargetProbe
from ncsd.pacing import RateLimit
from ncsd.positioning.host.pair import Assignment, Pair
from ncsd.positioning.host.sweep import Sweep
from ncsd.probing import plain
from ncsd.probing.paths import source_for
from ncsd.service.access import Access
from ncsd.service.on_demand import MAX_PER_HOST, WINDOW_S
from ncsd.service.operations import labelled
from ncsd.service.routes import route
from ncsd.wire import duties as wire
from ncsd.wire.addresses import Address, as_ip
from ncsd.wire.duties import Duty, DutyOrders, DutyReport, DutyResult, Rejection
from ncsd.wire.problems import Conflict, TooMany
from ncsd.wire.target_rule import IpNetwork, check_probeable, read_networks

# Targets get at most this share of the turns, of which so many may be saved up.
SHARE, _SAVED = 1 / 3, 2.0
# Without word from a server for this long, or for a lease, a target may well have been removed.
ORPHANED_S = 300.0
_JITTER = 1.25
_FEW_NEW = 2
_SAMPLES, _SAMPLE_GAP_S = 3, 0.05
# A target is probed steadily, so a smaller rise can wait until it has filled the window.
_TOLERANCE = 0.25
_NO_PREDICTION = Assignment("", 0, "near", None)

Send = Callable[[Duty], Awaitable[plain.Result]]


async def _send(duty: Duty) -> plain.Result:
    return await plain.probe_once(duty.probe, Address(duty.ip, duty.port))


@dataclass(slots=True, eq=False)
class _Charge:
    duty: Duty
    pair: Pair
    declined: bool
    due_at: float = -math.inf
    probed_at: float | None = None
    answered_at: float | None = None
    rejection: Rejection | None = None


class Duties:
    """It is idle, and adds nothing to a heartbeat, until a server sends orders."""

    def __init__(
        self, sweep: Sweep, protocol: str, due: asyncio.Event, send: Send | None = None
    ) -> None:
        self.counts: Counter[str] = Counter(answered=0, lost=0, bad_clock=0)
        self.sent = 0
        self._sweep, self._protocol, self._due, self._send = sweep, protocol, due, send or _send
        self._charges: dict[int, _Charge] = {}
        self._orders: DutyOrders | None = None
        self._networks: tuple[IpNetwork, ...] = ()
        self._able, self._credit, self._ordered_at = 0, _SAVED, -math.inf
        self._patience_s = ORPHANED_S
        self._demands = RateLimit(MAX_PER_HOST, window_s=WINDOW_S)
        self._demands_by_ip = RateLimit(wire.MAX_DEMANDS, window_s=wire.DEMAND_WINDOW_S)

    @cached_property
    def icmp(self) -> str:
        return plain.icmp_access(socket.AF_INET)

    @property
    def targets(self) -> int:
        return sum(not charge.declined for charge in self._charges.values())

    def metrics(self) -> Iterator[Metric]:
        if self._orders or self.sent:
            yield GaugeMetricFamily("ncsd_node_targets", "Targets that it probes.", self.targets)
            name, meaning = "ncsd_node_target_probes", "Probes of targets, by how they ended."
            yield labelled(CounterMetricFamily, name, meaning, "outcome", self.counts)

    def report(self) -> DutyReport | None:
        if self._orders is None:
            return None
        now = time.monotonic()
        outcomes = (
            wire.OUTCOME.pack(
                identity,
                each.pair.rtt_ms or 0,
                now - (each.answered_at or now),
                now - (each.probed_at or now),
                wire.DECLINED if each.declined else min(each.pair.failures, wire.DECLINED - 1),
            )
            for identity, each in self._charges.items()
        )
        return DutyReport(
            able=self._able,
            checksum=self._orders.checksum,
            outcomes=b"".join(outcomes),
            rejections=tuple((i, c.rejection) for i, c in self._charges.items() if c.rejection),
        )

    def follow(self, orders: DutyOrders | None, lease_s: float = 0.0) -> None:
        """Take the reply to a heartbeat."""
        before, self._orders, self._ordered_at = self._orders, orders, time.monotonic()
        self._patience_s = max(ORPHANED_S, lease_s)
        if orders is None:
            self._charges, self._networks, self._able = {}, (), 0
            return
        duties = orders.duties
        if before is None or before.networks != orders.networks:
            self._take_networks(orders.networks)
            self._due.set()
            duties = tuple(c.duty for c in self._charges.values()) if duties is None else duties
        if duties is not None:
            self._charges = {duty.identity: self._charge(duty) for duty in duties}
        self._orders = orders.model_copy(update={"duties": None})

    def take_turn(self, tasks: asyncio.TaskGroup) -> bool:
        """Use this turn to probe a target, if one is due and their share allows it."""
        self._credit, now = min(self._credit + SHARE, _SAVED), time.monotonic()
        if not self._charges or self._credit < 1 or now - self._ordered_at > self._patience_s:
            return False
        if (charge := min(self._charges.values(), key=attrgetter("due_at"))).due_at > now:
            return False
        self._credit -= 1
        charge.due_at = now + charge.duty.gap_s * random.uniform(1, _JITTER)
        tasks.create_task(self._probe(charge))
        return True

    @route("POST", "/v1/fleet/measure-target", Access.WRITE, peers=True)
    async def measure_target(self, body: Duty) -> DutyResult:
        """For servers: probe this target now."""
        if refusal := self._refusal(body):
            raise Conflict(refusal)
        if not (self._demands.allows(None) and self._demands_by_ip.allows(as_ip(body.ip))):
            raise TooMany("this node has measured too many targets on demand; try again soon")
        async with asyncio.TaskGroup() as tasks:
            sent = [tasks.create_task(self._sample(body, n)) for n in range(_SAMPLES)]
        samples = [task.result() for task in sent]
        if all(rtt_ms == 0 for rtt_ms in samples):
            raise Conflict("the clock stepped under the probes")
        if rtts_ms := [each for each in samples if each and not isinstance(each, Rejection)]:
            return DutyResult(rtt_ms=min(rtts_ms))
        rejection = next((each for each in samples if isinstance(each, Rejection)), None)
        return DutyResult(rtt_ms=None, rejection=rejection)

    def _take_networks(self, texts: tuple[str, ...]) -> None:
        try:
            self._networks = read_networks(texts)
        except InputError:
            self._networks = ()
        self._able = 0
        for family in {
            socket.AF_INET6 if n.version == 6 else socket.AF_INET for n in self._networks
        }:
            usable: dict[TargetProbe, bool] = {
                "icmp": plain.icmp_access(family) != "none",
                "tcp": True,
                "stamp": self._protocol == "udp",
            }
            ipv6 = family == socket.AF_INET6
            self._able += sum(wire.ability(way, ipv6=ipv6) for way in usable if usable[way])

    def _refusal(self, duty: Duty) -> str | None:
        try:
            check_probeable(duty.ip, self._networks)
        except InputError as error:
            return str(error)
        if not self._able & wire.ability(duty.probe, ipv6=":" in duty.ip):
            return f"it cannot probe by {duty.probe}"
        # A link's broadcast address has no route either, for a socket that did not ask for that.
        return None if source_for(Address(duty.ip, 1)) else f"it has no route to {duty.ip}"

    def _charge(self, duty: Duty) -> _Charge:
        charge = self._charges.get(duty.identity) or _Charge(duty, Pair(_NO_PREDICTION), False)
        charge.duty, charge.declined = duty, self._refusal(duty) is not None
        if charge.declined:
            charge.due_at = math.inf
            self._due.set()
        elif charge.due_at == math.inf:
            charge.due_at = -math.inf
        elif charge.probed_at:  # the gap may have shrunk
            charge.due_at = min(charge.due_at, time.monotonic() + _JITTER * duty.gap_s)
        return charge

    async def _sample(self, duty: Duty, turn: int = 0) -> plain.Result:
        """0 is an answer that could not be timed."""
        await asyncio.sleep(turn * _SAMPLE_GAP_S)
        self.sent += 1
        try:
            result = await self._send(duty)
        except plain.ClockStepped:
            self.counts["bad_clock"] += 1
            return 0.0
        if result is None or isinstance(result, Rejection):
            self.counts["lost"] += 1
            return result
        self.counts["answered"] += 1
        return min(result, MAX_RTT_MS)

    async def _probe(self, charge: _Charge) -> None:
        started, pair, name = time.monotonic(), charge.pair, charge.duty.name
        if (result := await self._sample(charge.duty)) == 0:
            return
        charge.rejection = result if isinstance(result, Rejection) else None
        rtt_ms = None if isinstance(result, Rejection) else result
        known_ms, samples, first = pair.rtt_ms, len(pair.samples), charge.probed_at is None
        _, sample_ms = pair.record(rtt_ms, _TOLERANCE)
        charge.probed_at = started
        if rtt_ms is None:
            self._sweep.logbook.lost(name, pair.failures)
        else:
            charge.answered_at = started
            self._sweep.log(name, sample_ms or rtt_ms, known_ms, pair.rtt_ms, samples)
        if first:
            # The first sample may have waited for address resolution, so a second follows soon.
            charge.due_at = min(charge.due_at, time.monotonic() + wire.LEAST_GAP_S)
            # A node with many new targets would otherwise send a heartbeat after each.
            if sum(each.due_at == -math.inf for each in self._charges.values()) <= _FEW_NEW:
                self._due.set()
