"""Fetching what the agent wants: new references from the server, positions from peers."""

import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass, field

from ncsd.agent.agent import Step
from ncsd.client.transport import Call
from ncsd.errors import NcsdError
from ncsd.limits import DrawKind
from ncsd.mesh.identity import UNKNOWN
from ncsd.node.core import Core
from ncsd.node.fleet.known import KnownHosts, sound
from ncsd.node.fleet.uplink import Uplink
from ncsd.pacing import Backoff
from ncsd.positioning import Position
from ncsd.service.peers import PeerTransport, PlainPeer, fetch_record
from ncsd.wire.fleet import FLEET, Records
from ncsd.wire.problems import ApiError

_FIRST_RETRY_S = 0.5
_LAST_RETRY_S = 4.0
# A missing record is asked for after these gaps; all are checked after the third.
_FIRST_GAP_S = 1.0
_LAST_GAP_S = 16.0
_REFRESH_S = 45.0
# In a larger fleet, calls that can wait are spaced out, so that the server gets no more of them.
_PACED_ABOVE_HOSTS = 5000


@dataclass(eq=False)
class Fetcher:
    _core: Core
    _uplink: Uplink
    _to_peers: PeerTransport
    _known: KnownHosts
    _drawing: bool = False
    _drawn_at: float = field(default_factory=time.monotonic)

    def attend(self, step: Step, tasks: asyncio.TaskGroup) -> None:
        """Start the fetches that a step asks for."""
        if any(needs := step.needs):
            self._drawing = True
            tasks.create_task(self._recruit(needs.random, needs.near))
        for name in step.outdated:
            tasks.create_task(self.fetch(name))

    async def fetch(self, name: str) -> bool:
        """Get a reference's record from the host itself, and tell whether it answered.

        That of a host which cannot be asked comes from the server.
        """
        if (reference := self._core.agent.references.held.get(name)) is None:
            return False
        try:
            record = await fetch_record(self._to_peers, reference.peer.order.contact)
        except PlainPeer:
            await self._fetch_from_server(name)
            return False
        except NcsdError:
            return False
        # One that has just restarted may not have found its address yet, which is no move.
        if record.identity != UNKNOWN:
            self._known.put(record)
        if record.position is not None:
            self._core.agent.learn(name, record.position)
        return True

    async def _fetch_from_server(self, name: str) -> None:
        with suppress(ApiError):
            await self._known.refresh([name])
        if (record := self._known.directory.records.get(name)) and record.position:
            self._core.agent.learn(name, record.position)

    async def keep_records(self) -> None:
        """Hold the references' current records, to answer from if the server goes down."""
        refreshed_at, gap = time.monotonic(), Backoff(_FIRST_GAP_S, _LAST_GAP_S)
        while True:
            await gap.pause()
            if self._uplink.trouble or (position := self._core.agent.position) is None:
                continue
            names = [
                name for name in self._core.agent.references.held if self._lacks(name, position)
            ]
            if not names:
                gap.reset()
            if time.monotonic() - refreshed_at > _REFRESH_S + self._extra_wait_s():
                names, refreshed_at = list(self._core.agent.references.held), time.monotonic()
            with suppress(ApiError):
                await self._known.refresh(names)

    def _extra_wait_s(self) -> float:
        return _REFRESH_S * max(0, self._uplink.fleet_size / _PACED_ABOVE_HOSTS - 1)

    def may_draw(self) -> bool:
        """An audit can wait its turn; a join, or a dead reference, cannot."""
        if self._drawing or self._uplink.trouble:
            return False
        return (
            time.monotonic() - self._drawn_at >= self._extra_wait_s()
            or self._core.agent.schedule.hurried
            or bool(self._core.agent.references.dead())
        )

    def _lacks(self, name: str, ours: Position) -> bool:
        record = self._known.directory.records.get(name)
        current = record and record.position and record.position.epoch == ours.epoch
        return not current or self._known.lacks_rows(name)

    async def _recruit(self, random: int, near: int) -> None:
        if random:
            await self._draw("random", random)
        if near:
            await self._draw("near", near)
        self._drawing, self._drawn_at = False, time.monotonic()

    async def _draw(self, kind: DrawKind, count: int) -> None:
        retry = Backoff(_FIRST_RETRY_S, _LAST_RETRY_S)
        while (reply := await self._ask(kind, count)).provisional:
            await retry.pause()
        records = sound(reply)
        self._core.offer(kind, records)
        for record in records:
            if record.name in self._core.agent.references.held:
                self._known.put(record)

    async def _ask(self, kind: DrawKind, count: int) -> Records:
        if (body := self._core.draw(kind, count)) is None:
            return Records()
        try:
            return await self._uplink.ask(Call("POST", f"{FLEET}/draw", body=body), Records)
        except ApiError:
            return Records(provisional=True)
