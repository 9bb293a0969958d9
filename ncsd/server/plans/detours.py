"""Finding a pair's detours: predictions say which relays to try, and measurements decide."""

import asyncio
import math
from collections.abc import Sequence
from functools import partial
from itertools import chain

import numpy as np

from ncsd.planning.detours import gains, prospects
from ncsd.positioning import ModelName
from ncsd.service.directory import Directory
from ncsd.service.distances import Distances
from ncsd.service.on_demand import OnDemand
from ncsd.service.records import Record
from ncsd.solvers.arrays import Bools, Floats
from ncsd.wire.codec import checked
from ncsd.wire.plans import DetourQuery, Detours, Relay
from ncsd.wire.problems import Conflict, TooMany

# In a larger fleet, only a shortlist of about this many hosts is weighed.
MAX_CONSIDERED = 2000
# Two searches then fit in what one host may have measured on demand in a window.
ROUNDS, RELAYS_A_ROUND = 3, 10
MEASURING_S = 15.0


def can_relay(record: Record) -> bool:
    """Whether a host may be offered as a relay."""
    return record.position is not None and not record.target


def possible_relays(
    directory: Directory,
    distances: Distances,
    ends: Sequence[Record],
    tags: Sequence[str],
    model: ModelName,
) -> list[Record]:
    """Every host, or in a large fleet those that an end knows or is near, and others at random."""
    known, some = directory.records, MAX_CONSIDERED // 4
    pool = known.values() if len(known) <= MAX_CONSIDERED else None
    shortlist = pool or chain(
        (known[name] for end in ends for name in distances.memory.steady(end) if name in known),
        (known[name] for end in ends for name in distances.memory.close_to(end) if name in known),
        *(directory.near(end.position, some, model, tags) for end in ends if end.position),
        directory.sample(2 * some, np.random.default_rng(0)),
    )
    wanted = set(tags)
    return [
        record
        for record in dict.fromkeys(shortlist)
        if can_relay(record) and wanted.issubset(record.tags) and record not in ends
    ]


class DetourSearch:
    """One question, from ``a`` to ``b``. A claim rests only on recent measurements."""

    def __init__(
        self, distances: Distances, on_demand: OnDemand, a: Record, b: Record, query: DetourQuery
    ) -> None:
        self._distances, self._memory, self._on_demand = distances, distances.memory, on_demand
        self._a, self._b, self._k = a, b, query.k
        self._since = self._legs_since = self._memory.clock() - query.max_age_s

    def estimate(self, relays: Sequence[Record], model: ModelName) -> tuple[Floats, Bools]:
        """The relays' legs, and which are measured. It only reads, so it may run on a thread."""
        out = self._distances.table([self._a], model, to=relays)
        on = self._distances.table(relays, model, to=[self._b])
        *legs, measured, suspect = (np.stack([x[0], y[:, 0]]) for x, y in zip(out, on, strict=True))
        # A suspect pair's measurement is from before its cut.
        return np.where(suspect, np.inf, legs), measured

    async def run(
        self, relays: Sequence[Record], legs: Floats, measured: Bools, model: ModelName
    ) -> Detours:
        """Raises if the direct path cannot be measured."""
        if self._memory.is_suspect(self._a, self._b):
            await self._on_demand.ensure(self._a, [self._b], 0)
        await self._ensure(self._a, [self._b], self._since)
        if np.isnan(direct := self._recent(self._a, self._b, self._since))[0]:
            raise Conflict("one of the two hosts has just moved; try again")
        if np.isinf(direct[0]):
            # Whatever cut the direct path may have cut a leg since that was measured.
            self._legs_since = self._memory.clock()
        tried: list[int] = []
        hint = None
        try:
            async with asyncio.timeout(MEASURING_S):
                for _ in range(ROUNDS):
                    recent = self._recent_legs([relays[at] for at in tried])
                    best = recent[0].sum(axis=0)[gains(direct, recent)]
                    if len(best) and np.isinf(recent[0]).any(axis=0).mean() > 0.5:
                        break  # the cut is wide, and each round across it waits for timeouts
                    to_beat_ms = best[self._k - 1] if len(best) >= self._k else direct[0]
                    hopeful = prospects(direct, legs, measured, to_beat_ms).tolist()
                    if not (picked := [at for at in hopeful if at not in tried][:RELAYS_A_ROUND]):
                        break
                    tried += picked
                    await self._measure([relays[at] for at in picked])
        except TimeoutError:
            hint = f"a better relay may exist: measuring took more than {MEASURING_S:g} s"
        except TooMany as limit:
            hint = f"a better relay may exist: {limit}"
        return await self._answer([relays[at] for at in tried], len(relays), hint, model)

    async def _measure(self, relays: list[Record]) -> None:
        """A relay that cannot be asked is left without a measurement, and so is never claimed."""
        legs = [(self._a, relays), *((via, [self._b]) for via in relays)]
        asked = (self._ensure(origin, others, self._legs_since) for origin, others in legs)
        for failure in await asyncio.gather(*asked, return_exceptions=True):
            if failure and not isinstance(failure, Conflict):
                raise failure

    async def _ensure(self, origin: Record, others: list[Record], since: float) -> None:
        await self._on_demand.ensure(origin, others, self._memory.clock() - since)

    async def _answer(
        self, tried: list[Record], considered: int, hint: str | None, model: ModelName
    ) -> Detours:
        a, b, relays = self._a, self._b, []
        # These are all measured, so `distance` does not yield, and nothing changes in between.
        direct, recent = await self._distances.distance(a, b, model), self._recent_legs(tried)
        for at in gains(self._recent(a, b, self._since), recent)[: self._k].tolist():
            via = tried[at]
            legs = [await self._distances.distance(x, y, model) for x, y in ((a, via), (via, b))]
            rtt_ms = round(float(recent[0, :, at].sum()), 4)
            gain_ms = direct.rtt_ms and round(direct.rtt_ms - rtt_ms, 4)
            relays.append(Relay(via=via.name, rtt_ms=rtt_ms, gain_ms=gain_ms, legs=legs))
        judged = int((~np.isnan(recent[0])).all(axis=0).sum())
        found = {"from": a.name, "to": b.name, "direct": direct, "relays": relays, "hint": hint}
        return checked(Detours, found | {"considered": considered, "tried": judged})

    def _recent_legs(self, relays: Sequence[Record]) -> Floats:
        recent = partial(self._recent, since=self._legs_since)
        legs = [[recent(self._a, via), recent(via, self._b)] for via in relays]
        return np.reshape(legs, (len(relays), 2, 3)).T

    def _recent(self, origin: Record, to: Record, since: float) -> Floats:
        found = self._memory.recall(origin, to)
        return np.array(found[:3] if found and found.measured_at >= since else [math.nan] * 3)
