"""A node with no socket: its agent, its record, and what it says in heartbeats and makes of leases.

The daemon and the fleet in virtual time both drive this.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

from ncsd.agent.agent import Agent, Step
from ncsd.agent.peer import Order, Role
from ncsd.errors import InputError
from ncsd.limits import MAX_LOGGED, MAX_ROWS, DrawKind
from ncsd.mesh.sample import Sample
from ncsd.pacing import Clock
from ncsd.positioning import Position
from ncsd.service.records import Record
from ncsd.wire import fleet as wire
from ncsd.wire.duties import DutyReport
from ncsd.wire.fleet import Contact, Credentials, Draw, Heartbeat, HostRecord, Lease, Report
from ncsd.wire.status import MAX_AFFECTED, Finding, RouteChange

# A host asks for so many more pairs when it has fewer than the second number left to measure, and
# does not wait for its next heartbeat when it has fewer than the third.
_BATCH, _HUNGRY, _STARVED = 64, 24, 6
_MOST_BEATS = 10


class Core:
    """``on_record`` is called with each new record, and ``on_due`` for an early heartbeat.

    ``cuts`` is how many cuts the server says that the host is on a side of.
    """

    def __init__(
        self, agent: Agent, credentials: Credentials, record: HostRecord, clock: Clock
    ) -> None:
        """``record`` has what only the driver knows of the host: its addresses and tags."""
        self.agent, self.credentials, self.record = agent, credentials, record
        self.lease: Lease | None = None
        self.widening: dict[str, float] = {}
        self.revisions = self.cuts = 0
        self.on_record: Callable[[HostRecord], None] = lambda _: None
        self.on_due: Callable[[], None] = lambda: None
        self._measurer, self._clock = agent.measurer, clock
        self._published: tuple[object, ...] = ()
        self._server_s: float | None = None  # the servers' clock, less ours
        self._sent: Heartbeat | None = None
        self._acknowledged: int | None = None
        self._solution = self._seating = self._audits_sent = self._audits_told = 0
        self._landmarks: list[Order] = []
        self._whole = self._exhausted = False
        self.revise()

    def step(self, *, may_draw: bool = True, may_solve: bool = True) -> Step:
        """Call it at the schedule's ``wake_at``, and ``tend`` once its solve has been applied."""
        return self.agent.step(self._clock(), may_draw=may_draw, may_solve=may_solve)

    def take(self, sample: Sample) -> None:
        self.agent.take(sample, self._clock())
        self.tend()

    def reflect(self, name: str, beacon: bytes) -> bytes:
        return self.agent.reflect(name, beacon, self._clock())

    def tend(self) -> None:
        """Publish, or call the server, if there is cause to."""
        if self._published != self._publishable():
            self.revise()
        measurer = self._measurer
        starved = measurer.schedule.waiting("new") < _STARVED and not self._exhausted
        if self._sent is None and (measurer.urgent or (starved and self.agent.may_sweep)):
            self.on_due()

    def locate(self, addresses: Sequence[str]) -> None:
        """The host is at this address, or at one of each IP version."""
        self._measurer.readdress(addresses[0], self._clock())
        if tuple(addresses) != self.record.addresses() or self._published != self._publishable():
            self.revise(address=addresses[0], other_address=next(iter(addresses[1:]), None))

    def revise(self, **changes: object) -> None:
        """Make a new record."""
        identity, position = self.agent.identity, self.agent.position
        now_us = round(1e6 * (self._clock() + self._measurer.table.wall_s))
        self._published = self._publishable()
        changes |= {
            "position": position.to_bytes() if position else None,
            "identity": identity.value,
            "incarnation": identity.incarnation,
            "doubted": identity.doubted,
            "sweeps": self.agent.sweeps,
            # From the clock, so that it also differs from those of an earlier run.
            "revision": max(self.record.revision + 1, now_us),
        }
        self.record = self.record.model_copy(update=changes)
        self.revisions += 1
        self.on_record(self.record)
        self.on_due()

    def draw(self, kind: DrawKind, count: int) -> Draw | None:
        """The request for a step's needs."""
        position = self.record.position if kind == "near" else None
        if kind == "near" and position is None:
            return None
        exclude = tuple(self.agent.references.held)
        return Draw(
            **dict(self.credentials), kind=kind, count=count, exclude=exclude, position=position
        )

    def offer(self, kind: DrawKind, drawn: Iterable[Record]) -> None:
        candidates = [
            (order_of(r.to_contact(), "reference"), r.position) for r in drawn if r.position
        ]
        self.agent.offer(kind, candidates, self._clock())

    def meet(self, contact: Contact) -> None:
        """This is who and where a host now is."""
        self._measurer.meet(contact.name, contact.identity, contact, self._clock())

    def heartbeat(
        self, problems: Sequence[Finding] = (), targets: DutyReport | None = None
    ) -> Heartbeat:
        """What it has to tell stays to be told again, until a lease is given to ``follow``."""
        measurer, now = self._measurer, self._clock()
        known = self.record.revision == self._acknowledged
        whole = self._whole or measurer.backlog > MAX_ROWS
        first, samples = measurer.log.report(now)
        self._audits_sent = measurer.audits.count
        told = known and self._audits_sent == self._audits_told
        report = Report.model_construct(
            samples=samples,
            first=first,
            rows=measurer.news(whole=whole).pack(now),
            whole=whole,
            checksum=measurer.checksum,
            drift=round(measurer.measure_drift(), 4),
            wanted=_BATCH * (self.agent.may_sweep and measurer.schedule.waiting("new") < _HUNGRY),
            audits=() if told else measurer.audits.recent()[-wire.MAX_AUDITS :],
            problems=tuple(problems),
            route_changes=self.route_changes()[: wire.MAX_REPORTED_CHANGES],
            targets=targets,
        )
        self._sent = Heartbeat.model_construct(
            name=self.credentials.name,
            key=self.credentials.key,
            record=None if known else self.record,
            revision=self.record.revision,
            solution=self._solution,
            seating=self._seating,
            doubts=(*self.agent.references.dead(), *measurer.strangers)[: wire.MAX_NAMES],
            report=report,
            time=None if self._server_s is None else now + self._server_s,
        )
        return self._sent

    def follow(self, lease: Lease) -> None:
        """Take the reply to the last heartbeat. If it says ``resend``, another is due."""
        sent, self._sent, now = self._sent, None, self._clock()
        if sent is None or lease.resend:
            self._acknowledged = None
            self.on_due()
            return
        self.lease, self._server_s = lease, lease.time - now
        self._acknowledged, self._audits_told = sent.revision, self._audits_sent
        self._measurer.acknowledge()
        for name in lease.gone:
            self.agent.forget(name)
        if lease.seating != self._seating:
            self._landmarks = [order_of(contact, "reference") for contact in lease.landmarks]
            self._seating = lease.seating
        for contact in (*lease.landmarks, *lease.present):
            self.meet(contact)
        self._follow_landmarks(lease, now)
        self._follow_sweep(lease.sweep, sent.report, now)
        if (self._whole and not sent.report.whole) or self._measurer.log.backlog >= MAX_LOGGED:
            self.on_due()
        self.tend()

    def route_changes(self) -> tuple[RouteChange, ...]:
        """Newest first."""
        return tuple(
            RouteChange(
                host=self.record.name,
                age_s=round(self._clock() - at, 3),
                references=tuple(
                    sorted(shifts, key=shifts.__getitem__, reverse=True)[:MAX_AFFECTED]
                ),
            )
            for at, shifts in self._measurer.route_changes.latest
        )

    def _publishable(self) -> tuple[object, ...]:
        identity = self.agent.identity
        return self.agent.position, identity.value, identity.doubted

    def _follow_landmarks(self, lease: Lease, now: float) -> None:
        """A server with no epoch may only have lost its state, so what we hold stays good."""
        if lease.epoch is None and not lease.landmark:
            return
        position, assigned = self.agent.position, None
        with suppress(InputError):
            assigned = Position.from_bytes(lease.assigned) if lease.assigned else None
        epoch = lease.epoch or (position.epoch if position else None)
        self.agent.follow(epoch, self._landmarks, assigned, now)
        self._solution = lease.solution
        if lease.landmark != self.record.landmark:
            self.revise(landmark=lease.landmark)

    def _follow_sweep(self, orders: wire.SweepOrders, report: Report, now: float) -> None:
        measurer = self._measurer
        self.widening.update(orders.widening)
        self._whole, self._exhausted = orders.resend, bool(report.wanted) and not orders.assigned
        if gone := set(orders.gone):
            for name in [n for n, peer in measurer.peers.items() if peer.order.identity in gone]:
                self.agent.forget(name)
        for host in orders.assigned if self.agent.sweeps else ():
            order = order_of(host.contact, host.kind)._replace(
                predicted_ms=host.predicted_ms, low_ms=host.low_ms, high_ms=host.high_ms
            )
            measurer.assign(order, now)
        measurer.trim(orders.capacity)
        if orders.cuts < self.cuts:
            measurer.retry_unreachable(now)
        self.cuts = orders.cuts


def least_pause_s(lease: Lease) -> float:
    """Before the next heartbeat, however much there is to tell."""
    return lease.heartbeat_s / _MOST_BEATS


def order_of(contact: Contact, role: Role) -> Order:
    return Order(contact.name, contact.identity, role, contact)
