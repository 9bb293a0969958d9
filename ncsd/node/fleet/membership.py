"""Staying in the fleet: registering, renewing the lease, publishing, and leaving."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from ncsd.client.transport import Call
from ncsd.errors import InputError
from ncsd.node.fleet.known import KnownHosts
from ncsd.node.fleet.publisher import Publisher
from ncsd.node.fleet.sweep_sync import SweepSync
from ncsd.node.fleet.uplink import Uplink
from ncsd.node.measuring.addresses import AddressBook
from ncsd.node.measuring.duties import Duties
from ncsd.pacing import Backoff, jittered
from ncsd.positioning import Position
from ncsd.positioning.host.positioner import Positioner
from ncsd.service.reachability import CHECK_TIMEOUT_S
from ncsd.service.tasks import wait_for
from ncsd.wire.fleet import Credentials, Heartbeat, Lease, Reachability, Report
from ncsd.wire.problems import ApiError, NameTaken
from ncsd.wire.status import Health

_FIRST_RETRY_S = 0.25
_USUAL_HEARTBEAT_S = 5.0
# However often the record changes, at most this many are sent in one heartbeat's time.
_PUBLICATIONS_PER_HEARTBEAT = 10
_LEAVE_TIMEOUT_S = 1.5


@dataclass(eq=False)
class Membership:
    _credentials: Credentials
    _uplink: Uplink
    _publisher: Publisher
    _positioner: Positioner
    _addresses: AddressBook
    _known: KnownHosts
    _sync: SweepSync
    _duties: Duties
    _take_over: bool
    lease: Lease | None = None
    _acknowledged: int | None = None
    _solution: int = 0
    _audits_told: int = 0

    async def run(self, report: Callable[[], Report]) -> None:
        """Raises NameTaken if the name is another's from the start and may not be taken over."""
        await self._sync.until_proven()
        retry = Backoff(_FIRST_RETRY_S, _USUAL_HEARTBEAT_S)
        while True:
            try:
                lease = await self._beat(report())
            except ApiError as error:
                if isinstance(error, NameTaken) and self.lease is None and not self._take_over:
                    raise
                if isinstance(error, NameTaken):
                    self._stand_aside()
                self._uplink.note(error)
                await retry.pause()
            else:
                # A server that returns then gets about its usual load, and still within a lease.
                retry = Backoff(_FIRST_RETRY_S, lease.lease_s / 5)
                gap_s = lease.heartbeat_s / _PUBLICATIONS_PER_HEARTBEAT
                await asyncio.sleep(jittered(gap_s))
                await wait_for(self._uplink.due, jittered(lease.heartbeat_s - gap_s))

    async def check_address(self) -> Reachability:
        """Have the server try the address that this node advertises."""
        call = Call("POST", "/v1/fleet/check", body=self._credentials, timeout_s=CHECK_TIMEOUT_S)
        return await self._uplink.ask(call, Reachability)

    async def leave(self) -> None:
        trouble = self._uplink.trouble
        if self.lease is not None and not (trouble and trouble.code == NameTaken.code):
            with suppress(ApiError, TimeoutError):
                async with asyncio.timeout(_LEAVE_TIMEOUT_S):
                    call = Call("POST", "/v1/fleet/leave", body=self._credentials)
                    await self._uplink.ask(call, Health)

    def _stand_aside(self) -> None:
        """Its probes would pass for those of the host that has the name."""
        self._duties.follow(None)
        for name in self._positioner.peers:
            self._positioner.forget(name)
        ledger = self._positioner.sweep.ledger
        for name in list(ledger.pairs):
            ledger.drop(name)

    async def _beat(self, report: Report) -> Lease:
        await self._publisher.find_address(self._addresses.all())
        lease = await self._send(report)
        if lease.resend:
            self._acknowledged = None
            lease = await self._send(report)
        if self.lease and lease.seating == self.lease.seating:
            lease = lease.model_copy(update={"landmarks": self.lease.landmarks})
        self.lease, self._uplink.fleet_size = lease, lease.hosts
        self._uplink.metrics_by = lease.by
        self._uplink.note(None)
        self._follow(lease)
        return lease

    async def _send(self, report: Report) -> Lease:
        if self._publisher.is_outdated:  # the report vouches for every link in the record
            self._publisher.revise()
        record = self._publisher.record
        self._uplink.due.clear()
        # A server that takes part in the sweep also keeps audits until there are new ones.
        audits, known = self._positioner.auditor.count, record.revision == self._acknowledged
        told = known and self._sync.served and audits == self._audits_told
        news = {
            "sweep": self._sync.report(time.monotonic()),
            "targets": self._duties.report(),
            "audits": () if told else report.audits,
        }
        beat = Heartbeat(
            **dict(self._credentials),
            record=None if record.revision == self._acknowledged else record,
            revision=record.revision,
            solution=self._solution,
            seating=self.lease.seating if self.lease else 0,
            doubts=tuple(link.name for link in self._positioner.links() if link.rtt_ms is None),
            report=report.model_copy(update=news),
            roams=True,
        )
        lease = await self._uplink.renew(Call("POST", "/v1/fleet/heartbeat", body=beat))
        self._acknowledged, self._audits_told = record.revision, audits
        if not lease.resend:
            self._sync.follow(lease.sweep)
            self._duties.follow(lease.targets, lease.lease_s)
        return lease

    def _follow(self, lease: Lease) -> None:
        for name in lease.gone:
            self._positioner.forget(name)
            self._known.drop(name)
        for contact in (*lease.landmarks, *lease.present):
            self._addresses.add(contact)
        # A server with no epoch may only have lost its state; what we hold stays good until then.
        if lease.epoch is not None or lease.landmark:
            position = self._positioner.position
            epoch = lease.epoch or (position.epoch if position else None)
            self._positioner.follow(
                epoch, [each.name for each in lease.landmarks], _assigned(lease)
            )
            self._solution = lease.solution
            if lease.landmark != self._publisher.landmark or self._publisher.is_outdated:
                self._publisher.landmark = lease.landmark
                self._publisher.revise()
        self._addresses.keep_only(self._positioner.peers)
        self._known.keep_only(self._positioner.peers)


def _assigned(lease: Lease) -> Position | None:
    with suppress(InputError):
        return Position.from_bytes(lease.assigned) if lease.assigned else None
    return None
