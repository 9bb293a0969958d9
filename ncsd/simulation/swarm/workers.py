"""Running crowds of nodes in processes of their own, so that the server stays quick to answer."""

import asyncio
import ctypes
import logging
import multiprocessing
import os
import signal
from collections.abc import Collection
from multiprocessing import resource_tracker
from multiprocessing.process import BaseProcess
from typing import Any, Self

import numpy as np

from ncsd.errors import NcsdError
from ncsd.node import NodeSettings
from ncsd.positioning.model.position import share_tables
from ncsd.service.process import run_until_signalled
from ncsd.simulation.swarm.crowd import run_crowd
from ncsd.simulation.swarm.scenario import Scenario
from ncsd.solvers.arrays import Bools, Ints

_SPAWN = multiprocessing.get_context("spawn")


class Workers:
    """``probed``, ``sent`` and ``active`` are shared with them all, and are as in ``Emulator``."""

    def __init__(self, scenario: Scenario) -> None:
        self.processes: list[BaseProcess] = []
        self._scenario = scenario
        hosts = len(scenario.names)
        self._shared = (
            _SPAWN.RawArray(ctypes.c_bool, hosts**2),
            _SPAWN.RawArray(ctypes.c_int64, hosts),
            _SPAWN.RawArray(ctypes.c_bool, len(scenario.faults.links)),
        )
        self.probed, self.sent, self.active = _as_arrays(self._shared, scenario)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in self.processes:
            process.kill()
            process.join()

    def start(self, hosts: Collection[int], template: NodeSettings) -> BaseProcess:
        process = _SPAWN.Process(
            target=_work, args=(self._scenario, frozenset(hosts), template, self._shared)
        )
        # Left to the first start, this would unblock SIGINT again.
        resource_tracker.ensure_running()
        # The worker inherits this: Ctrl-C reaches the whole group, and is for the parent alone.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            process.start()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        self.processes.append(process)
        return process

    def check(self) -> None:
        for process in self.processes:
            if process.exitcode:
                raise NcsdError(f"a process of simulated nodes ended with code {process.exitcode}")


def _as_arrays(shared: Any, scenario: Scenario) -> tuple[Bools, Ints, Bools]:
    probed = np.frombuffer(shared[0], bool).reshape(scenario.world.rtt_ms.shape)
    return probed, np.frombuffer(shared[1], np.int64), np.frombuffer(shared[2], bool)


def _work(scenario: Scenario, hosts: frozenset[int], template: NodeSettings, shared: Any) -> None:
    async def main(stop: asyncio.Event) -> None:
        if parent := multiprocessing.parent_process():
            asyncio.get_running_loop().add_reader(parent.sentinel, os._exit, 0)
        async with run_crowd(scenario, hosts, template, *_as_arrays(shared, scenario)):
            await stop.wait()

    logging.basicConfig(level=logging.ERROR)
    share_tables()
    try:
        run_until_signalled(main, signals=[signal.SIGTERM])
    except NcsdError as error:
        raise SystemExit(f"ncsd: {error}") from None
