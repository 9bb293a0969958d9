"""A whole simulation: a server, its swarm, the faults, and the score as read over REST."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

import numpy as np

from ncsd.client import Client, NotPositioned, Unavailable, UnknownHost
from ncsd.node import NodeSettings
from ncsd.server import ServerSettings, run_server
from ncsd.service.tasks import background
from ncsd.simulation.scoring import Score, score
from ncsd.simulation.swarm.emulator import Emulator
from ncsd.simulation.swarm.faults import Faults, churn, partition
from ncsd.simulation.swarm.fleet import Fleet, check_size, probe_interval_s
from ncsd.wire.status import Accuracy
from ncsd.wire.tokens import read_tokens

_TRIES = 5
_RETRY_S = 0.2


@dataclass(frozen=True)
class Reading:
    """``score`` is of the honest hosts' pairs that neither end has probed, if there are any."""

    elapsed_s: float
    positioned: int
    filled_s: float | None
    score: Score | None
    self_audit: Accuracy


class Simulation:
    def __init__(self, url: str, fleet: Fleet, client: Client, seed: int) -> None:
        self.url = url
        self.fleet = fleet
        self._client = client
        self._started_at = time.monotonic()
        self._filled_s: float | None = None
        names = fleet.emulator.names
        order = np.random.default_rng(seed).permutation(len(names)).tolist()
        self._honest = {names[row]: row for row in order if row not in fleet.liars}

    async def read(self, scored_hosts: int) -> Reading:
        """Score the same random hosts each time, as far as they are positioned."""
        status = (await self._client.status()).fleet
        positioned = status.positioned if status else 0
        elapsed_s = time.monotonic() - self._started_at
        if self._filled_s is None and positioned >= len(self.fleet.emulator.names):
            self._filled_s = elapsed_s
        found = None
        for _ in range(_TRIES if scored_hosts and status and status.epoch else 0):
            try:
                found = await self._score(scored_hosts)
                break
            except (NotPositioned, UnknownHost, Unavailable):
                await asyncio.sleep(_RETRY_S)  # a host left or moved between the two requests
        audit = status.accuracy if status else Accuracy()
        return Reading(elapsed_s, positioned, self._filled_s, found, audit)

    async def _score(self, most: int) -> Score | None:
        status, hosts = await self._client.status(), await self._client.hosts()
        epoch = status.fleet and status.fleet.epoch
        current = {host.name for host in hosts if host.coordinates.epoch == epoch}
        names = [name for name in self._honest if name in current][:most]
        if len(names) < 2:
            return None
        matrix = await self._client.matrix(names)
        rows, emulator = [self._honest[name] for name in names], self.fleet.emulator
        pairs = np.ix_(rows, rows)
        answers = np.array(matrix.rtt_ms, float)
        found = await asyncio.to_thread(
            score, emulator.world.rtt_ms[pairs], answers, emulator.probed[pairs]
        )
        return found if found.pairs else None


@asynccontextmanager
async def simulate(
    emulator: Emulator,
    settings: ServerSettings,
    *,
    faults: Faults,
    seed: int,
    references: int = 32,
    interval_s: float | None = None,
) -> AsyncIterator[Simulation]:
    hosts = len(emulator.names)
    check_size(hosts)
    rng = np.random.default_rng(seed)
    emulator.loss = faults.loss
    liars = rng.choice(hosts, round(faults.liars * hosts), replace=False).tolist()
    token = read_tokens(settings.token_file)[0] if settings.token_file else None
    async with run_server(settings) as server, Client(server.url, token=token) as client:
        template = NodeSettings(
            servers=(server.url,),
            name="template",
            listen="127.0.0.1:0",
            token_file=settings.token_file,
            model=settings.model,
            references=references,
            probe_interval_s=probe_interval_s(hosts) if interval_s is None else interval_s,
        )
        fleet = Fleet(emulator, template, seed, liars)
        async with (
            fleet.running(range(hosts)),
            background(churn(fleet, faults.churn, rng), partition(fleet, faults.partition_s, rng)),
        ):
            yield Simulation(server.url, fleet, client, seed)
