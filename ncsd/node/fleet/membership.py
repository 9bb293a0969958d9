"""Staying in the fleet: registering, renewing the lease, publishing, and leaving."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from ncsd.client.transport import Call
from ncsd.node.core import Core, least_pause_s
from ncsd.node.fleet.known import KnownHosts
from ncsd.node.fleet.publisher import Publisher
from ncsd.node.fleet.uplink import Uplink
from ncsd.node.measuring.addresses import AddressBook
from ncsd.node.measuring.duties import Duties
from ncsd.node.memory import NodeMemory
from ncsd.pacing import Backoff, jittered
from ncsd.service.reachability import CHECK_TIMEOUT_S
from ncsd.service.tasks import wait_for
from ncsd.wire.fleet import FLEET, Lease, Reachability
from ncsd.wire.problems import ApiError, NameTaken
from ncsd.wire.status import Finding

_FIRST_RETRY_S = 0.25
_USUAL_HEARTBEAT_S = 5.0
_LEAVE_TIMEOUT_S = 1.5


@dataclass(eq=False)
class Membership:
    _core: Core
    _uplink: Uplink
    _publisher: Publisher
    _addresses: AddressBook
    _known: KnownHosts
    _memory: NodeMemory
    _duties: Duties
    _take_over: bool

    @property
    def lease(self) -> Lease | None:
        return self._core.lease

    async def run(self, problems: Callable[[], Sequence[Finding]]) -> None:
        """Raises NameTaken if the name is another's from the start and may not be taken over."""
        retry = Backoff(_FIRST_RETRY_S, _USUAL_HEARTBEAT_S)
        while True:
            try:
                lease = await self._beat(problems())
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
                least_s = least_pause_s(lease)
                await asyncio.sleep(jittered(least_s))
                await wait_for(self._uplink.due, jittered(lease.heartbeat_s - least_s))

    async def check_address(self) -> Reachability:
        """Have the server try the address that this node advertises."""
        call = Call(
            "POST", f"{FLEET}/check", body=self._core.credentials, timeout_s=CHECK_TIMEOUT_S
        )
        return await self._uplink.ask(call, Reachability)

    async def leave(self) -> None:
        with suppress(ApiError, TimeoutError):
            async with asyncio.timeout(_LEAVE_TIMEOUT_S):
                await self._uplink.part(Call("POST", f"{FLEET}/leave", body=self._core.credentials))

    def _stand_aside(self) -> None:
        """Its probes would pass for those of the host that has the name."""
        self._duties.follow(None)
        for name in list(self._core.agent.measurer.peers):
            self._core.agent.forget(name)

    async def _beat(self, problems: Sequence[Finding]) -> Lease:
        await self._publisher.find_address(self._addresses.all())
        lease = await self._send(problems)
        if lease.resend:
            lease = await self._send(problems)
        self._uplink.fleet_size, self._uplink.metrics_by = lease.hosts, lease.by
        self._uplink.note(None)
        for name in lease.gone:
            self._known.drop(name)
        self._addresses.keep_only(self._core.agent.references.held)
        self._known.keep_only(self._core.agent.references.held)
        self._memory.tidy()
        return lease

    async def _send(self, problems: Sequence[Finding]) -> Lease:
        self._uplink.due.clear()
        beat = self._core.heartbeat(problems, self._duties.report())
        lease = await self._uplink.renew(Call("POST", f"{FLEET}/heartbeat", body=beat))
        self._core.follow(lease)
        if not lease.resend:
            self._duties.follow(lease.targets, lease.lease_s)
        return lease
