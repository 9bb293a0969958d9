"""Driving the positioner: sending the probes and running the solves that it asks for."""

import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass

from ncsd.errors import NcsdError
from ncsd.node.fleet.fetcher import Fetcher
from ncsd.node.fleet.publisher import Publisher
from ncsd.node.fleet.sweep_sync import SweepSync
from ncsd.node.fleet.uplink import Uplink
from ncsd.node.measuring.addresses import AddressBook
from ncsd.node.measuring.duties import Duties
from ncsd.pacing import jittered
from ncsd.positioning.host.positioner import Positioner
from ncsd.positioning.host.solves import Solve
from ncsd.probing.prober import Prober
from ncsd.service.peers import resolve
from ncsd.wire.fleet import Contact

# While joining or after a real change, a node probes this many times faster, up to 20 a second.
_HURRY = 20
_LEAST_INTERVAL_S = 0.05
_IDLE_S = 0.25
# When its timer fires late, the next pause is at least this many times the delay, up to a limit:
# on a machine that is short of CPU, probing yields to answering.
_YIELD = 4
_MOST_YIELD_S = 2.0


@dataclass(eq=False)
class Driver:
    _positioner: Positioner
    _prober: Prober
    _addresses: AddressBook
    _fetcher: Fetcher
    _publisher: Publisher
    _sync: SweepSync
    _duties: Duties
    _uplink: Uplink
    _interval_s: float
    _threads: bool
    _solving: bool = False

    async def run(self) -> None:
        """One probe at a time, at uneven intervals: a burst would measure our own queue."""
        late_s = 0.0
        async with asyncio.TaskGroup() as tasks:
            while True:
                probed = self._probe(tasks)
                self._fetcher.attend(tasks)
                if not self._solving and (solve := self._positioner.plan()):
                    if solve.heavy and self._threads:
                        self._solving = True
                        tasks.create_task(self._solve_aside(solve))
                    else:
                        self._positioner.apply(solve.run())
                if self._positioner.should_publish():
                    self._publisher.revise()
                if self._sync.is_due:
                    self._uplink.due.set()
                pause_s = jittered(max(self._pause_s(probed), min(_YIELD * late_s, _MOST_YIELD_S)))
                due = time.monotonic() + pause_s
                await asyncio.sleep(pause_s)
                late_s = time.monotonic() - due

    def _probe(self, tasks: asyncio.TaskGroup) -> bool:
        self._prober.expire()
        if self._duties.take_turn(tasks):
            return True
        name = self._positioner.next_peer()
        pair = self._positioner.sweep.ledger.pairs.get(name or "")
        if pair and not self._positioner.is_reference(pair.assignment.name):
            tasks.create_task(self._sweep(pair.assignment.contact))
            return True
        if name is None or self._addresses.is_pending(name):
            return False
        self._prober.probe(name, self._addresses.address(name), self._positioner.beacon(name))
        return True

    async def _sweep(self, contact: Contact) -> None:
        """Its hosts are too many to keep resolved, so each is looked up in its turn."""
        address = None
        with suppress(NcsdError):
            address = await resolve(contact)
        self._prober.probe(contact.name, address, self._positioner.beacon(contact.name))

    def _pause_s(self, probed: bool) -> float:
        if self._positioner.settled:
            return self._interval_s
        hurried_s = min(self._interval_s, max(self._interval_s / _HURRY, _LEAST_INTERVAL_S))
        return hurried_s if probed else _IDLE_S

    async def _solve_aside(self, solve: Solve) -> None:
        self._positioner.apply(await asyncio.to_thread(solve.run))
        self._solving = False
