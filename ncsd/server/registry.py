"""Who is in the fleet: each name's key, lease and record."""

import hmac
import math
import time
from array import array
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

from ncsd.errors import InputError
from ncsd.limits import PROBE_TIMEOUT_S
from ncsd.mesh import identity
from ncsd.mesh.sample import Samples
from ncsd.pacing import Clock
from ncsd.server.clones import Clones
from ncsd.server.settings import ServerSettings
from ncsd.server.sweep.memory import FleetMemory
from ncsd.server.watch.log import ProbeLog, RecentProbes
from ncsd.service.directory import Directory
from ncsd.service.records import Record
from ncsd.store.base import Store
from ncsd.store.changes import Publication, Removal, Renewal
from ncsd.stored.server import LandmarkPlan, Passage
from ncsd.wire.addresses import Address, check_contactable
from ncsd.wire.duties import DutyReport
from ncsd.wire.fleet import Credentials, HostRecord, Report
from ncsd.wire.problems import NameTaken, TooMany, UnknownHost
from ncsd.wire.status import Finding, RouteChange

HEARTBEATS_PER_LEASE = 4
# Leases grow with the fleet, so that a server never gets more heartbeats a second than this.
# With their results and logbooks, twice as many can fill a slow core, and leave none for queries.
MAX_HEARTBEAT_RATE = 500
# A host that renews after over this share of a lease may have been down meanwhile.
_MISSED = 0.4
# A lost probe is reported within its timeout, and this share of a lease.
_REPORTED_WITHIN = 0.35
_DATED_WITHIN_S = 1.0


@dataclass(slots=True)
class Member:
    """``audits`` holds each recent audit's error, then 1 if it fell in its interval or else 0."""

    key_digest: bytes
    expires_at: float
    audits: "array[float]" = field(default_factory=lambda: array("f"))
    planned_at: float = -math.inf  # when it was last given pairs to sweep
    joined_at: float = 0.0


class Registry:
    """It tells the store of each change. A simulation gives it a ``clock`` of its own."""

    def __init__(
        self, settings: ServerSettings, store: Store, clock: Clock = time.monotonic
    ) -> None:
        self.clock = clock
        self.directory = Directory()
        self.memory = FleetMemory(self.directory, settings.max_pairs, clock)
        self.members: dict[str, Member] = {}
        self.problems: dict[str, tuple[Finding, ...]] = {}
        self.route_changes: dict[str, tuple[float, tuple[RouteChange, ...]]] = {}  # and when told
        self.stored_links: dict[str, Mapping[str, float | None]] = {}  # until they are rows
        self.plan = LandmarkPlan()
        self.plan_changed_at = self.started_at = self.clock()
        self.expired = 0
        self.settings = settings
        self.on_duties: Callable[[Record, DutyReport | None, Samples], None] = lambda *_: None
        self.store, self._probes = store, ProbeLog()
        self._clones = Clones(clock)
        self._joining: set[str] = set()

    @property
    def lease_s(self) -> float:
        paced_s = HEARTBEATS_PER_LEASE * len(self.members) / MAX_HEARTBEAT_RATE
        return max(self.settings.lease_s, paced_s)

    @property
    def reported_s(self) -> float:
        """How long a lost probe may take to be reported."""
        return PROBE_TIMEOUT_S + _REPORTED_WITHIN * self.lease_s

    @property
    def cut_off(self) -> bool:
        """Whether the leases that this server renews may be ending on the others."""
        return self.store.unshared_s > max(1.0, self.lease_s / HEARTBEATS_PER_LEASE / 2)

    @property
    def mending(self) -> bool:
        """Whether hosts that outlived this server's last run may still be on their way back.

        While it is cut off, it may lack hosts too.
        """
        return self.cut_off or self.clock() - self.started_at < self.lease_s / 2

    def holds(self, credentials: Credentials) -> bool:
        """Whether the host is registered. Raises NameTaken if its name is, under another key."""
        if (member := self.members.get(credentials.name)) is None:
            return False
        if not hmac.compare_digest(member.key_digest, identity.key_digest(credentials.key)):
            age_s = self.directory.records[credentials.name].age_s
            raise NameTaken(
                f"the name {credentials.name!r} belongs to a host with another key, last heard "
                f"{age_s:.0f} s ago. If that host stays, choose another --name. A node with "
                f"--take-over, or one that lost its key, waits out the {self.lease_s:g} s lease"
            )
        return True

    def record_of(self, credentials: Credentials) -> Record:
        if not self.holds(credentials):
            raise UnknownHost(f"host {credentials.name!r} is not registered")
        return self.directory.records[credentials.name]

    async def publish(self, credentials: Credentials, message: HostRecord) -> None:
        if message.name != credentials.name:
            raise InputError("a host may publish only the record with its own name")
        if message.name in self.directory.targets:
            raise NameTaken(
                f"the name {message.name!r} belongs to a target. Choose another --name, or run "
                "'ncsd target remove'"
            )
        record = checked_record(message, self.clock())
        stored = Publication(
            record=message, key_digest=identity.key_digest(credentials.key), seen_at=time.time()
        )
        if self.holds(credentials):
            self._clones.check(self.directory.records[message.name], message, self.lease_s)
            self.store.write(stored)
        else:
            await self._admit(stored)
        self.put(record, stored.key_digest)

    def renew(self, name: str, report: Report, late_s: float = 0.0) -> None:
        self._change(Renewal(name=name, report=report, late_s=late_s))

    def remove(self, name: str, *, silent: bool = False) -> None:
        record, key_digest = self.directory.records[name], self.members[name].key_digest
        kind = "host-silent" if silent else "host-left"
        passage = Passage(time=time.time(), kind=kind, name=name, tags=record.tags)
        self._change(
            Removal(name=name, key_digest=key_digest, revision=record.revision, passage=passage)
        )

    def replan(self, plan: LandmarkPlan) -> None:
        self._change(plan)

    def expire(self) -> None:
        now = self.clock()
        lapsed = [name for name, member in self.members.items() if member.expires_at < now]
        for name in lapsed:
            self.remove(name, silent=True)
        self.expired += len(lapsed)

    def recent_probes(self, among: Iterable[str] | None = None) -> RecentProbes:
        known = self.directory.records
        some = known.values() if among is None else filter(None, map(known.get, set(among)))
        return self._probes.snapshot(list(some), self.clock())

    def excuse(self, names: Iterable[str], since: float = -math.inf) -> None:
        """The probes lost since then to or from these hosts say nothing of the network."""
        for name in filter(self.directory.records.__contains__, names):
            self._probes.excuse(name, since, self.clock() + _DATED_WITHIN_S)

    def drop_target(self, name: str) -> None:
        if name in self.directory.targets:
            self.memory.dismiss(self.directory.records[name])
            self.directory.remove(name)
            self._probes.excused.pop(name, None)

    def apply(self, change: Renewal | Removal | LandmarkPlan) -> None:
        match change:
            case Renewal() if member := self.members.get(change.name):
                record = self.directory.records[change.name]
                now = record.confirmed_at = self.clock()
                self._extend(change.name, member)
                if audits := change.report.audits:
                    member.audits = array("f", [n for audit in audits for n in audit])
                samples = self.memory.absorb(record, change.report, now - change.late_s)
                self._probes.add(record.name, samples, self.directory.by_identity, now)
                self.on_duties(record, change.report.targets, samples)
                self.problems.pop(change.name, None)
                cloned = self._clones.renewed(record)
                if problems := cloned + change.report.problems:
                    self.problems[change.name] = problems
                if change.report.route_changes:
                    self.route_changes[change.name] = now, change.report.route_changes
            case Removal() if member := self.members.get(change.name):
                if member.key_digest == change.key_digest:
                    del self.members[change.name]
                    self._probes.excused.pop(change.name, None)
                    self.problems.pop(change.name, None)
                    self.route_changes.pop(change.name, None)
                    self.memory.dismiss(self.directory.records[change.name])
                    self.directory.remove(change.name)
                    self._clones.forget(change.name)
            case LandmarkPlan():
                self.plan, self.plan_changed_at = change, self.clock()

    async def _admit(self, stored: Publication) -> None:
        name = stored.record.name
        if len(self.members) + len(self._joining) >= self.settings.max_hosts:
            raise TooMany(f"the fleet is at its limit of {len(self.members):,} hosts (--max-hosts)")
        if name in self._joining:
            raise TooMany(f"a registration of {name!r} is under way; try again")
        self._joining.add(name)
        try:
            await self.store.admit(stored)
        finally:
            self._joining.remove(name)

    def put(self, record: Record, key_digest: bytes) -> None:
        self.drop_target(record.name)  # another server has let it in at the same time
        if (member := self.members.get(record.name)) is None:
            member = self.members[record.name] = Member(
                key_digest, -math.inf, joined_at=self.clock()
            )
        member.key_digest = key_digest
        record.identity = identity.identity_of(
            record.name, record.address, record.incarnation, key_digest
        )
        self.memory.enrol(record, self.directory.records.get(record.name))
        self.directory.put(record)
        self._extend(record.name, member)

    def _extend(self, name: str, member: Member) -> None:
        now, lease_s = self.clock(), self.lease_s
        if member.expires_at - now < (1 - _MISSED) * lease_s:
            self.excuse([name], member.expires_at - lease_s - _DATED_WITHIN_S)
        member.expires_at = now + lease_s

    def _change(self, change: Renewal | Removal | LandmarkPlan) -> None:
        self.apply(change)
        self.store.write(change)


def checked_record(message: HostRecord, now: float) -> Record:
    if message.target:
        raise InputError("a node may not publish a target's record")
    for address in message.addresses():
        check_contactable(Address.parse(address))
    record = Record(message, now)
    record.confirmed_at = now
    return record
