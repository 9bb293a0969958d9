"""Driving the positioner: sending the probes and running the solves that it asks for."""

import asyncio
import time
from collections.abc import Callable

from ncsd.node.peers import AddressBook
from ncsd.node.prober import Prober
from ncsd.node.references import References
from ncsd.positioning.fitting import Job
from ncsd.positioning.positioner import Positioner
from ncsd.service.tasks import jittered

# While joining or after a real change, a node probes this many times faster, up to 20 a second.
_HURRY = 20
_LEAST_INTERVAL_S = 0.05
_IDLE_S = 0.25
# When its timer fires late, the next pause is at least this many times the delay, up to a limit:
# on a machine that is short of CPU, probing yields to answering.
_YIELD = 4
_MOST_YIELD_S = 2.0


class Survey:
    def __init__(
        self,
        positioner: Positioner,
        prober: Prober,
        addresses: AddressBook,
        references: References,
        on_change: Callable[[], None],
        interval_s: float,
        *,
        threads: bool,
    ) -> None:
        self._positioner = positioner
        self._prober = prober
        self._addresses = addresses
        self._references = references
        self._on_change = on_change
        self._interval_s = interval_s
        self._hurried_s = min(interval_s, max(interval_s / _HURRY, _LEAST_INTERVAL_S))
        self._threads = threads
        self._solving = False

    async def run(self) -> None:
        """One probe at a time, at uneven intervals: a burst would measure our own queue."""
        late_s = 0.0
        async with asyncio.TaskGroup() as tasks:
            while True:
                probed = self._probe()
                self._references.attend(tasks)
                if not self._solving and (job := self._positioner.plan()):
                    if job.heavy and self._threads:
                        self._solving = True
                        tasks.create_task(self._solve_aside(job))
                    else:
                        self._positioner.apply(job.run())
                if self._positioner.should_publish():
                    self._on_change()
                pause_s = jittered(max(self._pause_s(probed), min(_YIELD * late_s, _MOST_YIELD_S)))
                due = time.monotonic() + pause_s
                await asyncio.sleep(pause_s)
                late_s = time.monotonic() - due

    def _probe(self) -> bool:
        self._prober.expire()
        name = self._positioner.next_target()
        if name is None or self._addresses.is_pending(name):
            return False
        self._prober.probe(name, self._addresses.address(name), self._positioner.beacon(name))
        return True

    def _pause_s(self, probed: bool) -> float:
        if self._positioner.settled:
            return self._interval_s
        return self._hurried_s if probed else _IDLE_S

    async def _solve_aside(self, job: Job) -> None:
        self._positioner.apply(await asyncio.to_thread(job.run))
        self._solving = False
