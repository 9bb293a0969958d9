"""Placing replicas in a fleet: choosing, measuring what the choice rests on, and choosing again."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from ncsd.positioning import ModelName
from ncsd.service.distances import Distances
from ncsd.service.on_demand import MAX_PER_HOST, OnDemand
from ncsd.service.placing import Siting
from ncsd.service.records import Record
from ncsd.wire.plans import Placement
from ncsd.wire.problems import Conflict, TooMany

ROUNDS, PAIRS_A_ROUND = 8, 32
# The rest of what a host may have measured on demand is left for other questions.
PAIRS_OF_A_HOST = MAX_PER_HOST // 2
# A round has long enough to find a pair unreachable, and none starts after the second time.
ROUND_S, LAST_START_S = 6.0, 15.0

_Pair = tuple[int, int]


class PlacementSearch:
    """One question. Making it only reads, so that may run on a thread."""

    def __init__(
        self,
        siting: Siting,
        records: Mapping[str, Record],
        distances: Distances,
        on_demand: OnDemand,
        model: ModelName,
    ) -> None:
        self._siting, self._memory, self._on_demand = siting, distances.memory, on_demand
        self._hosts = [records[name] for name in siting.hosts]
        self._rtt_ms, self._predicted = distances.usable_rtts(self._hosts, siting.columns, model)
        self._own = distances.measured_by_source(self._hosts, siting.columns)
        # A target sends no probes, so what a node has measured of it is all that can be known.
        target = np.array([host.target for host in self._hosts])
        self._own |= (target[:, None] | target[: siting.columns]) & ~self._predicted
        self._asked: Counter[int] = Counter()

    async def run(self) -> Placement:
        """Whatever cannot be measured in time, or within the limits, is taken as it stands."""
        siting, rtt_ms, loop = self._siting, self._rtt_ms, asyncio.get_running_loop()
        tried = [await asyncio.to_thread(siting.choose, rtt_ms)]
        ends_at = loop.time() + LAST_START_S
        while True:
            doubtful = await asyncio.to_thread(siting.doubts, rtt_ms, self._own, tried[-1])
            learned = await self._measure(self._affordable(doubtful))
            if not learned or len(tried) == ROUNDS or loop.time() >= ends_at:
                return await asyncio.to_thread(siting.best_of, tried, rtt_ms, self._predicted)
            tried.append(await asyncio.to_thread(siting.choose, rtt_ms))

    def _affordable(self, pairs: list[_Pair]) -> list[_Pair]:
        picked: list[_Pair] = []
        for pair in pairs:
            has_room = all(self._asked[host] < PAIRS_OF_A_HOST for host in pair)
            if has_room and len(picked) < PAIRS_A_ROUND:
                self._asked.update(pair)
                picked.append(pair)
        return picked

    async def _measure(self, pairs: list[_Pair]) -> bool:
        """Whether any of them was measured."""
        since, by_client = self._memory.clock(), defaultdict(list)
        for row, column in pairs:
            by_client[self._hosts[row]].append(self._hosts[column])
        with suppress(TimeoutError):
            async with asyncio.timeout(ROUND_S):
                await asyncio.gather(*map(self._ask, by_client, by_client.values()))
        learned = False
        for pair in pairs:
            self._own[pair] = True  # so that one which cannot be measured is not asked for again
            found = self._memory.recall(self._hosts[pair[0]], self._hosts[pair[1]])
            if found and found.measured_at >= since:
                self._rtt_ms[pair], self._predicted[pair], learned = found.rtt_ms, False, True
        return learned

    async def _ask(self, client: Record, replicas: list[Record]) -> None:
        with suppress(Conflict, TooMany):
            await self._on_demand.ensure(client, replicas, 0)
