"""Driving the core with real sockets: sending its probes and running its solves."""

import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass

from ncsd.agent.peer import Order
from ncsd.agent.solves import Solve
from ncsd.errors import NcsdError
from ncsd.node.core import Core
from ncsd.node.fleet.fetcher import Fetcher
from ncsd.node.measuring.addresses import AddressBook
from ncsd.node.measuring.duties import Duties
from ncsd.probing.prober import Prober
from ncsd.service.peers import resolve
from ncsd.service.tasks import wait_for
from ncsd.wire.duties import Duty

# uvloop's timers tick in milliseconds, and a shorter sleep would be none.
_TIMER_S = 0.001


@dataclass(eq=False)
class Driver:
    _core: Core
    _prober: Prober
    _addresses: AddressBook
    _fetcher: Fetcher
    _duties: Duties
    _threads: bool
    _solving: bool = False

    async def run(self) -> None:
        """One probe at a time: a burst would measure our own queue."""
        core, schedule, sooner = self._core, self._core.agent.schedule, asyncio.Event()
        schedule.on_sooner, timeout_s = sooner.set, core.agent.measurer.timing.timeout_s
        async with asyncio.TaskGroup() as tasks:
            while True:
                self._prober.expire(timeout_s)
                if time.monotonic() >= schedule.wake_at:
                    self._step(tasks)
                wake_at = min(schedule.wake_at, self._prober.oldest_at + timeout_s)
                sooner.clear()
                await wait_for(sooner, max(wake_at - time.monotonic(), _TIMER_S))

    def _step(self, tasks: asyncio.TaskGroup) -> None:
        step = self._core.step(may_draw=self._fetcher.may_draw(), may_solve=not self._solving)
        if step.probe:
            self._probe(step.probe, step.beacon, tasks)
        self._fetcher.attend(step, tasks)
        if step.solve and step.solve.heavy and self._threads:
            self._solving = True
            tasks.create_task(self._solve_aside(step.solve))
        elif step.solve:
            self._core.agent.apply(step.solve.run())
        self._core.tend()

    def _probe(self, order: Order, beacon: bytes, tasks: asyncio.TaskGroup) -> None:
        if isinstance(order.contact, Duty):
            tasks.create_task(self._duties.probe(order.contact))
        elif order.role != "reference":
            tasks.create_task(self._look_up_and_probe(order, beacon))
        else:
            self._addresses.add(order.contact)
            if self._addresses.is_pending(order.name):
                tasks.create_task(self._look_up_and_probe(order, beacon))
            else:
                self._prober.probe(order.name, self._addresses.address(order.name), beacon)

    async def _look_up_and_probe(self, order: Order, beacon: bytes) -> None:
        """Swept hosts are too many to keep resolved, so each is looked up in its turn."""
        address = None
        with suppress(NcsdError):
            address = await resolve(order.contact)
        self._prober.probe(order.name, address, beacon)

    async def _solve_aside(self, solve: Solve) -> None:
        self._core.agent.apply(await asyncio.to_thread(solve.run))
        self._solving = False
        self._core.tend()
