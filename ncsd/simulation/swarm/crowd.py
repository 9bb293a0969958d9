"""Many real nodes on one event loop, and the faults that befall them."""

import asyncio
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager
from dataclasses import replace

import numpy as np

from ncsd.agent.agent import Agent
from ncsd.node import NodeSettings
from ncsd.node.daemon import Emulation, run_emulated_node
from ncsd.service.tasks import background
from ncsd.simulation.liars import Liar
from ncsd.simulation.swarm.emulator import Emulator
from ncsd.simulation.swarm.scenario import Scenario
from ncsd.solvers.arrays import Bools, Ints

_START_GAP_S = 0.008
_DOWN_S = 10.0


@asynccontextmanager
async def run_crowd(
    scenario: Scenario,
    hosts: Collection[int],
    template: NodeSettings,
    probed: Bools,
    sent: Ints,
    active: Bools,
) -> AsyncIterator[None]:
    """Run these hosts of the scenario, each with the template's settings and its own name."""
    emulator = Emulator(scenario.world, scenario.names, scenario.seed + min(hosts), probed, sent)
    emulator.loss = scenario.faults.loss
    emulator.links, emulator.active = scenario.faults.links, active
    liars, targets = scenario.liars, sorted(scenario.targets)
    lives = []
    for turn, row in enumerate(scenario.start_order):
        if row in hosts:
            settings = replace(
                template,
                name=scenario.names[row],
                tags=scenario.world.tags[row],
                take_over=True,
            )
            emulation = Emulation(
                delay=emulator.delay_at(row),
                to_targets=emulator.to_targets(row, targets) if targets else None,
                agent=Liar if row in liars else Agent,
                seed=scenario.seed * len(scenario.names) + row,
                crashes=True,
                crowded=True,
            )
            lives.append(_live(settings, emulation, turn * _START_GAP_S, scenario.faults.churn))
    async with background(*lives):
        yield


async def _live(settings: NodeSettings, emulation: Emulation, wait_s: float, churn: float) -> None:
    """With churn, the host ends with no goodbye, and is rebuilt with no key and no position."""
    rng = np.random.default_rng(emulation.seed)
    while True:
        await asyncio.sleep(wait_s)
        async with run_emulated_node(settings, emulation):
            await (asyncio.sleep(rng.exponential(60 / churn)) if churn else asyncio.Event().wait())
        wait_s = _DOWN_S
