"""The routes that nodes call."""

import zlib
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from ncsd.pacing import RateLimit
from ncsd.server.draws import Draws
from ncsd.server.landmarks import PATIENCE_S, Landmarks
from ncsd.server.registry import HEARTBEATS_PER_LEASE, Registry
from ncsd.server.sweep.planner import SweepPlanner
from ncsd.service.access import Access
from ncsd.service.routes import route
from ncsd.wire.duties import DutyOrders, DutyReport
from ncsd.wire.fleet import (
    FLEET,
    Contact,
    Credentials,
    Draw,
    Heartbeat,
    Lease,
    Reachability,
    Records,
    RecordsRequest,
)
from ncsd.wire.problems import TooMany
from ncsd.wire.status import Health

MAX_CALLS_PER_HOST = 100
_MAX_BODY_BYTES = 1 << 18
# Landmarks call this often while they or their solution are changing.
_HURRIED_S = 0.5
_LATEST_S = 600.0


@dataclass(eq=False)
class FleetRoutes:
    _registry: Registry
    _landmarks: Landmarks
    _draws: Draws
    _reach: Callable[[Contact], Awaitable[Reachability]]
    _planner: SweepPlanner
    _duties: Callable[[str, DutyReport | None], DutyOrders | None] = lambda *_: None
    publications: int = 0

    def __post_init__(self) -> None:
        self._rate = RateLimit(MAX_CALLS_PER_HOST, clock=self._registry.clock)

    @route("POST", f"{FLEET}/heartbeat", Access.WRITE, max_body_bytes=_MAX_BODY_BYTES)
    async def heartbeat(self, body: Heartbeat) -> Lease:
        """For nodes: register, publish a record, or renew a lease."""
        self._count(body)
        if body.record is not None:
            await self._registry.publish(body, body.record)
            self.publications += 1
        registry = self._registry
        if not registry.holds(body) or registry.record_of(body).revision != body.revision:
            lease_s = registry.lease_s
            return Lease(heartbeat_s=lease_s / HEARTBEATS_PER_LEASE, lease_s=lease_s, resend=True)
        # A heartbeat may have waited long in a socket's buffer, as when this server was paused.
        late_s = self._time() - body.time if body.time else 0.0
        registry.renew(body.name, body.report, min(max(late_s, 0.0), _LATEST_S))
        return self._lease(body)

    @route("POST", f"{FLEET}/leave", Access.WRITE, max_body_bytes=_MAX_BODY_BYTES)
    async def leave(self, body: Credentials) -> Health:
        """For nodes: give up the lease."""
        if self._registry.holds(body):
            self._registry.remove(body.name)
        return Health()

    @route("POST", f"{FLEET}/draw", Access.WRITE, max_body_bytes=_MAX_BODY_BYTES)
    async def draw(self, body: Draw) -> Records:
        """For nodes: candidate references."""
        self._count(body)
        self._registry.record_of(body)
        if self._landmarks.forming or (drawn := self._draws.draw(body)) is None:
            return Records(provisional=True)
        return Records.model_construct(records=tuple(record.to_message() for record in drawn))

    @route("POST", f"{FLEET}/records", Access.READ)
    async def records(self, body: RecordsRequest) -> Records:
        """For nodes: the named hosts' records, unless the caller holds them already."""
        known = self._registry.directory.records
        found = [known[name] for name in body.held if name in known]
        unchanged, rows = {}, {}
        for record in found:
            revision, checksum = body.held[record.name] or (None, None)
            if record.revision == revision:
                unchanged[record.name] = record.age_s
            steady = self._registry.memory.table.columns(record.identity).steady()
            if (present := steady.rough_checksum()) != checksum:
                rows[record.name] = present, steady.pack(self._registry.clock())
        return Records.model_construct(
            records=tuple(record.to_message() for record in found if record.name not in unchanged),
            unchanged=unchanged,
            provisional=self._registry.mending,
            rows=rows,
        )

    @route("POST", f"{FLEET}/check", Access.WRITE, max_body_bytes=_MAX_BODY_BYTES)
    async def check(self, body: Credentials) -> Reachability:
        """For nodes: have the server try the address that the caller advertises."""
        self._count(body)
        return await self._reach(self._registry.record_of(body).to_contact())

    def _time(self) -> float:
        return self._registry.clock() + self._registry.memory.table.wall_s

    def _count(self, credentials: Credentials) -> None:
        """By key as well as name, so that nobody can use up another host's allowance."""
        if not self._rate.allows((credentials.name, credentials.key)):
            raise TooMany(f"a host may call at most {MAX_CALLS_PER_HOST} times a second")

    def _lease(self, beat: Heartbeat) -> Lease:
        registry, plan = self._registry, self._registry.plan
        known = registry.directory.records
        landmark = beat.name in plan.members
        names = [name for name in plan.members if name != beat.name] if landmark else []
        others = [known[name] for name in names if name in registry.members]
        seating = zlib.crc32(repr([(r.identity, r.other_address, r.tls) for r in others]).encode())
        present = [name for name in beat.doubts if name in registry.members]
        gone = () if registry.mending else tuple(n for n in beat.doubts if n not in present)
        return Lease.model_construct(
            heartbeat_s=self._heartbeat_s(beat.name),
            lease_s=registry.lease_s,
            time=self._time(),
            cut_off=registry.cut_off,
            hosts=len(known),
            epoch=plan.epoch,
            landmark=landmark,
            landmarks=() if seating == beat.seating else tuple(r.to_contact() for r in others),
            seating=seating,
            solution=plan.solution,
            assigned=plan.assigned.get(beat.name) if beat.solution != plan.solution else None,
            gone=gone,
            by=registry.settings.metrics_by,
            sweep=self._planner.orders(known[beat.name], beat.report.wanted),
            present=tuple(known[name].to_contact() for name in present),
            targets=self._duties(beat.name, beat.report.targets),
        )

    def _heartbeat_s(self, name: str) -> float:
        registry = self._registry
        usual_s = registry.lease_s / HEARTBEATS_PER_LEASE
        if name in registry.plan.members:
            changing = registry.clock() - registry.plan_changed_at < PATIENCE_S
            return min(usual_s, _HURRIED_S) if changing or self._landmarks.forming else usual_s
        if registry.directory.records[name].position is None and self._landmarks.forming:
            return min(usual_s, max(_HURRIED_S, len(registry.members) / 100))
        return usual_s
