"""The targets that a server has this node probe, as far as the node can and may."""

import socket
import time
from collections.abc import Awaitable, Callable, Iterator
from functools import cached_property

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from ncsd.agent.peer import Order, Role
from ncsd.errors import InputError
from ncsd.limits import TargetProbe
from ncsd.node.core import Core
from ncsd.pacing import RateLimit
from ncsd.probing import plain
from ncsd.probing.paths import source_for
from ncsd.probing.prober import Tally, sample_of
from ncsd.service.operations import labelled
from ncsd.wire import duties as wire
from ncsd.wire.addresses import Address, as_ip
from ncsd.wire.duties import Duty, DutyOrders, DutyReport
from ncsd.wire.problems import Conflict, TooMany
from ncsd.wire.target_rule import IpNetwork, check_probeable, read_networks

Send = Callable[[Duty], Awaitable[plain.Result]]


async def _send(duty: Duty) -> plain.Result:
    return await plain.probe_once(duty.probe, Address(duty.ip, duty.port))


class Duties:
    """It is idle, and adds nothing to a heartbeat, until a server sends orders."""

    def __init__(self, core: Core, protocol: str, send: Send | None = None) -> None:
        self.tally = Tally()
        self._core, self._protocol, self._send = core, protocol, send or _send
        self._measurer = core.agent.measurer
        self._orders: DutyOrders | None = None
        self._probed: list[Duty] = []
        self._declined: list[Duty] = []
        self._networks: tuple[IpNetwork, ...] = ()
        self._able = 0
        self._demands = RateLimit(wire.MAX_DEMANDS, window_s=wire.DEMAND_WINDOW_S)

    @cached_property
    def icmp(self) -> str:
        return plain.icmp_access(socket.AF_INET)

    @property
    def targets(self) -> int:
        return len(self._probed)

    def metrics(self) -> Iterator[Metric]:
        if self._orders or self.tally.sent:
            yield GaugeMetricFamily("ncsd_node_targets", "Targets that it probes.", self.targets)
            counts = {key: n for key, n in self.tally.counts.items() if key != "refused"}
            name, meaning = "ncsd_node_target_probes", "Probes of targets, by how they ended."
            yield labelled(CounterMetricFamily, name, meaning, "outcome", counts)

    def report(self) -> DutyReport | None:
        if self._orders is None:
            return None
        return DutyReport(
            able=self._able,
            checksum=self._orders.checksum,
            probed=tuple(duty.identity for duty in self._probed),
            declined=tuple(duty.identity for duty in self._declined),
        )

    def follow(self, orders: DutyOrders | None, lease_s: float = 0.0) -> None:
        """Take the reply to a heartbeat."""
        before, self._orders, duties = self._orders, orders, orders.duties if orders else ()
        if (before and before.networks) != (orders and orders.networks):
            self._take_networks(orders.networks if orders else ())
            self._core.on_due()
            duties = (*self._probed, *self._declined) if duties is None else duties
        if duties is not None:
            self._take_duties(duties)
        now = time.monotonic()
        for duty in self._probed:
            peer = self._measurer.peers.get(duty.name)
            if peer is None or peer.order.contact is not duty:
                peer = self._measurer.order(self._order(duty, "target"), now)
            peer.expires_at = now + max(self._measurer.timing.orphaned_s, lease_s)

    def on_demand(self, duty: Duty) -> Order:
        """Raises an ApiError if the target is not to be probed now."""
        if refusal := self._refusal(duty):
            raise Conflict(refusal)
        if not self._demands.allows(as_ip(duty.ip)):
            raise TooMany("this node has measured too many targets on demand; try again soon")
        return self._order(duty, "passing")

    async def probe(self, duty: Duty) -> None:
        self.tally.sent += 1
        sent_at = time.monotonic()
        sample = sample_of(duty.name, sent_at, await self._send(duty))
        self.tally.count(sample.status)
        self._core.take(sample)

    def _take_duties(self, duties: tuple[Duty, ...]) -> None:
        refused = {duty for duty in duties if self._refusal(duty)}
        probed = [duty for duty in duties if duty not in refused]
        for name in {duty.name for duty in self._probed} - {duty.name for duty in probed}:
            self._core.agent.forget(name)
        self._probed, self._declined = probed, list(refused)
        if refused:
            self._core.on_due()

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

    def _order(self, duty: Duty, role: Role) -> Order:
        """A node that had the target's name has left, though this one may not have heard."""
        held = self._measurer.peers.get(duty.name)
        if held and not isinstance(held.order.contact, Duty):
            self._core.agent.forget(duty.name)
        return Order(duty.name, duty.identity, role, duty, duty.gap_s)
