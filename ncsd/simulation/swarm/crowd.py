"""Many real nodes on one event loop, and the faults that befall them."""

import asyncio
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager
from dataclasses import replace

import numpy as np

from ncsd.node import NodeSettings
from ncsd.node.daemon import Emulation, run_emulated_node
from ncsd.positioning.positioner import Positioner
from ncsd.service.tasks import background
from ncsd.simulation.liars import Liar
from ncsd.simulation.swarm.emulator import Emulator
from ncsd.simulation.swarm.plan import Plan
from ncsd.solvers.arrays import Bools

_START_GAP_S = 0.008
_DOWN_S = 10.0


@asynccontextmanager
async def run_crowd(
    plan: Plan, hosts: Collection[int], template: NodeSettings, probed: Bools
) -> AsyncIterator[None]:
    """Run these hosts of the plan, each with the template's settings and its own name."""
    emulator = Emulator(plan.world, plan.names, plan.seed + min(hosts), probed)
    emulator.loss = plan.faults.loss
    liars = plan.liars
    lives = []
    for turn, row in enumerate(plan.start_order):
        if row in hosts:
            settings = replace(
                template,
                name=plan.names[row],
                tags=plan.world.tags[row],
                take_over=True,
            )
            emulation = Emulation(
                delay=emulator.delay_at(row),
                positioner=Liar if row in liars else Positioner,
                seed=plan.seed * len(plan.names) + row,
                crashes=True,
                crowded=True,
            )
            lives.append(_live(settings, emulation, turn * _START_GAP_S, plan.faults.churn))
    async with background(*lives, _partition(plan, emulator)):
        yield


async def _live(settings: NodeSettings, emulation: Emulation, wait_s: float, churn: float) -> None:
    """With churn, the host ends with no goodbye, and is rebuilt with no key and no position."""
    rng = np.random.default_rng(emulation.seed)
    while True:
        await asyncio.sleep(wait_s)
        async with run_emulated_node(settings, emulation):
            await (asyncio.sleep(rng.exponential(60 / churn)) if churn else asyncio.Event().wait())
        wait_s = _DOWN_S


async def _partition(plan: Plan, emulator: Emulator) -> None:
    if plan.faults.partition_s:
        start_s, end_s = plan.faults.partition_s
        await asyncio.sleep(start_s)
        emulator.cut_off = frozenset(plan.cut_off)
        await asyncio.sleep(end_s - start_s)
        emulator.cut_off = frozenset()
