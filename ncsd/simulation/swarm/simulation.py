"""A whole simulation: a server, its swarm, and the score as read over REST."""

import asyncio
import ipaddress
import math
import time
from collections import deque
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace

import numpy as np

from ncsd.client import Client, NotPositioned, Unavailable, UnknownHost
from ncsd.limits import DEFAULT_SWEEP
from ncsd.node import NodeSettings
from ncsd.server import ServerSettings, run_server
from ncsd.simulation.scoring import Score, score
from ncsd.simulation.swarm.link_faults import LinkFault
from ncsd.simulation.swarm.scenario import Scenario, probe_interval_s, worker_count
from ncsd.simulation.swarm.workers import Workers
from ncsd.solvers.arrays import Bools
from ncsd.wire.status import Accuracy, FleetStatus
from ncsd.wire.targets import TargetRequest
from ncsd.wire.tokens import read_tokens
from ncsd.wire.watch import MAX_EVENTS, Event

_TRIES = 5
_RETRY_S = 0.2
# Emulated targets need addresses, though nothing is sent to them.
TARGET_NETWORK = ipaddress.ip_network("127.77.0.0/16")


@dataclass(frozen=True)
class Reading:
    """``filled_s`` is when every host was first positioned.

    ``score`` is of the model on the pairs that it never saw, and ``answered`` of the answers for
    all pairs, of which the share ``measured`` are measurements. Neither has the pairs whose route
    was changed, since for a while their old RTT and their new one are both fair answers. Both
    are among nodes, and ``to_targets`` is of the model from nodes to targets, where never probed.
    """

    elapsed_s: float
    positioned: int
    filled_s: float | None
    score: Score | None
    answered: Score | None
    measured: float
    probes_per_host: float
    self_audit: Accuracy
    to_targets: Score | None = None


class Simulation:
    def __init__(self, url: str, scenario: Scenario, workers: Workers, client: Client) -> None:
        self.url = url
        self.scenario = scenario
        self.workers = workers
        self._client = client
        self._started_at = time.monotonic()
        self._filled_s: float | None = None
        self._cursor: str | None = None
        self.begun: list[LinkFault] = []
        self.events: deque[Event] = deque(maxlen=MAX_EVENTS)

    @property
    def elapsed_s(self) -> float:
        return time.monotonic() - self._started_at

    async def switch_faults(self) -> AsyncIterator[tuple[LinkFault, bool]]:
        """Begin and end each link fault on time, in every worker at once, and yield it then."""
        faults = self.scenario.faults.links
        starts = [(fault.start_s, True, place) for place, fault in enumerate(faults)]
        ends = [(fault.end_s, False, place) for place, fault in enumerate(faults)]
        for at_s, begins, place in sorted(starts + ends):
            if at_s < math.inf:
                await asyncio.sleep(at_s - self.elapsed_s)
                self.workers.active[place] = begins
                if begins:
                    self.begun.append(faults[place])
                yield faults[place], begins

    async def new_events(self) -> list[Event]:
        found = await self._client.events(self._cursor)
        self._cursor = found.next
        self.events.extend(found.events)
        return found.events

    async def read(self, scored_hosts: int) -> Reading:
        self.workers.check()
        fleet = (await self._client.status()).fleet
        positioned = await self._count_positioned(fleet) if fleet else 0
        audit = fleet.accuracy if fleet else Accuracy()
        elapsed_s = self.elapsed_s
        if self._filled_s is None and positioned >= len(self.scenario.names):
            self._filled_s = elapsed_s
        probes, share = (
            float(self.workers.sent[self.scenario.start_order].mean()),
            fleet.measured.share if fleet and fleet.measured else 0.0,
        )
        found = answered = to_targets = None
        if scored_hosts:
            probed = self.workers.probed
            answered = await score_over_rest(
                self._client, self.scenario, None, scored_hosts, self.begun
            )
            found = await score_over_rest(
                self._client, self.scenario, probed, scored_hosts, self.begun
            )
            if self.scenario.targets:
                to_targets = await score_over_rest(
                    self._client, self.scenario, probed, scored_hosts, self.begun, to_targets=True
                )
        return Reading(
            elapsed_s, positioned, self._filled_s, found, answered, share, probes, audit, to_targets
        )

    async def _count_positioned(self, fleet: FleetStatus) -> int:
        """A user may have added targets and nodes that are none of the scenario's."""
        own = {self.scenario.names[row] for row in self.scenario.targets}
        targets = await self._client.targets() if own else []
        placed = sum(t.name in own and t.state in ("positioned", "anycast") for t in targets)
        return placed + min(fleet.positioned, len(self.scenario.names) - len(own))


async def score_over_rest(
    client: Client,
    scenario: Scenario,
    probed: Bools | None,
    most: int,
    begun: Sequence[LinkFault],
    *,
    to_targets: bool = False,
) -> Score | None:
    """Of the predictions for the pairs that were not ``probed``, or with None of every answer.

    It is among the same honest hosts each time.
    """
    liars = scenario.liars
    for _ in range(_TRIES):
        try:
            fleet, hosts = (await client.status()).fleet, await client.hosts()
            current = {h.name for h in hosts if fleet and h.coordinates.epoch == fleet.epoch}
            rows = [
                r for r in scenario.order(0) if scenario.names[r] in current and r not in liars
            ][:most]
            if len(rows) < 2:
                return None
            matrix = await client.matrix(
                [scenario.names[row] for row in rows],
                source=None if probed is None else "predicted",
            )
        except (NotPositioned, UnknownHost, Unavailable):
            await asyncio.sleep(_RETRY_S)  # a host left or moved between the requests
            continue
        pairs, answers = np.ix_(rows, rows), np.array(matrix.rtt_ms, float)
        seen = np.zeros(answers.shape, bool) if probed is None else probed[pairs]
        target = np.isin(rows, list(scenario.targets))
        answers[~np.outer(~target, target == to_targets)] = np.nan
        for fault in begun:
            if fault.added_ms:
                answers[fault.among(rows)] = np.nan
        found = await asyncio.to_thread(score, scenario.world.rtt_ms[pairs], answers, seen)
        return found if found.pairs else None
    return None


@asynccontextmanager
async def simulate(
    scenario: Scenario,
    settings: ServerSettings,
    *,
    references: int = 32,
    interval_s: float | None = None,
    sweep: float = DEFAULT_SWEEP,
) -> AsyncIterator[Simulation]:
    if scenario.targets:
        targets = {
            scenario.names[row]: TargetRequest(
                address=str(TARGET_NETWORK[row + 1]), probe="stamp", tags=scenario.world.tags[row]
            )
            for row in scenario.targets
        }
        settings = replace(settings, target_networks=(str(TARGET_NETWORK),), targets=targets)
    hosts = len(scenario.start_order)
    count = worker_count(hosts)
    token = read_tokens(settings.token_file)[0] if settings.token_file else None
    async with run_server(settings) as server, Client(server.url, token=token) as client:
        template = NodeSettings(
            servers=(server.url,),
            name="template",
            listen="127.0.0.1:0",
            token_file=settings.token_file,
            model=settings.model,
            references=references,
            sweep=sweep,
            probe_interval_s=probe_interval_s(hosts) if interval_s is None else interval_s,
        )
        with Workers(scenario) as workers:
            simulation = Simulation(server.url, scenario, workers, client)
            shares = [scenario.start_order[first::count] for first in range(count)]
            # Each start waits for its worker's imports, so they wait side by side.
            await asyncio.gather(
                *(asyncio.to_thread(workers.start, share, template) for share in shares)
            )
            yield simulation
