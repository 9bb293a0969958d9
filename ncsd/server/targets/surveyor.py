"""Keeping each target's crew, position and record up to date."""

import asyncio
import math
import time
from contextlib import suppress

import numpy as np

from ncsd.errors import NcsdError
from ncsd.mesh.identity import hashed
from ncsd.pacing import RateLimit
from ncsd.positioning import Position
from ncsd.positioning import target as placing
from ncsd.server.registry import HEARTBEATS_PER_LEASE, Registry
from ncsd.server.targets.crews import Crews, positions_of
from ncsd.server.targets.tracked import Site, Tracked
from ncsd.service.on_demand import OnDemand
from ncsd.service.records import Record
from ncsd.solvers.arrays import Floats
from ncsd.wire.duties import DEMAND_WINDOW_S, MAX_DEMANDS
from ncsd.wire.fleet import HostRecord
from ncsd.wire.problems import Conflict, TooMany

# A first position needs so many answers, unless there will be no more.
_FEWEST = 3
# A position is fitted again, at most this often, once an RTT has changed by this log factor or a
# prober has moved. A change of the second factor does not wait.
_REFIT_S = 60.0
_CHANGED, _JUMPED = 0.02, 0.2
_HURRIED_ROUNDS = 6


class Surveyor:
    def __init__(self, registry: Registry, crews: Crews, on_demand: OnDemand) -> None:
        self._registry, self._crews, self._on_demand = registry, crews, on_demand
        self._demands = RateLimit(MAX_DEMANDS, window_s=DEMAND_WINDOW_S)
        self._turn = asyncio.Lock()

    async def review(self, tracked: Tracked) -> float:
        """Gives the CPU time that a solve took."""
        registry, crews, cost_s = self._registry, self._crews, 0.0
        async with self._turn:
            if (site := tracked.site) is None:
                return cost_s
            crews.prune(site)
            site.judge()
            site.review_at = registry.clock() + registry.lease_s / HEARTBEATS_PER_LEASE
            ready = crews.is_ready(site)
            if site.silent:
                registry.excuse([tracked.name])
            else:
                cost_s = await self._fit(site, ready=ready)
            if tracked.site is site:
                # After a restart, the nodes have yet to say which targets they probe.
                if ready and not (tracked.restored and registry.mending):
                    crews.prune(site)
                    crews.recruit(site)
                self.publish(tracked)
        return cost_s

    def publish(self, tracked: Tracked) -> None:
        """Put its record into the directory, if that lacks something."""
        site, old = tracked.site, self._registry.directory.records.get(tracked.name)
        if tracked.name in self._registry.members:
            return
        position = site.fitted if site and not site.anycast else None
        identity = site.duty.identity if site else hashed(tracked.name)
        tags = tuple(dict.fromkeys(tracked.entry.tags))
        record = old
        if (
            old is None
            or old.position is not position
            or (old.identity, old.tags, old.address) != (identity, tags, tracked.address)
        ):
            message = HostRecord.model_construct(
                name=tracked.name,
                address=tracked.address,
                tags=tags,
                target=True,
                identity=identity,
                revision=max(time.time_ns() // 1000, old.revision + 1 if old else 0),
            )
            record = Record(message, self._registry.clock())
            record.position = position
            self._registry.directory.put(record)
        if record:
            answered = site and site.has_answered
            record.confirmed_at = site.answered_at if site and answered else tracked.since

    async def measure(self, node: Record, target: Record) -> None:
        """Have the node probe the target now."""
        if (site := self._crews.sites.get(target.name)) is None:
            raise Conflict("it is not probed: 'ncsd target list' says why")
        if not self._crews.is_able(node.name, site):
            raise Conflict(f"it cannot probe by {site.duty.probe}")
        if not self._demands.allows(site.duty.ip):
            raise TooMany(
                f"a target's address is measured on demand at most {MAX_DEMANDS} times in "
                f"{DEMAND_WINDOW_S:g} s; wait, or give a larger 'max_age_s'"
            )
        await self._on_demand.ask(node, [site.duty])
        if self._crews.sites.get(target.name) is not site:
            raise Conflict("the target has just moved or been removed")
        self._crews.recall(site, node)
        site.judge()

    async def hurry(self, tracked: Tracked) -> None:
        """Go through a new target's rounds on demand, for someone who waits for its nearest."""
        records = self._registry.directory.records
        for _ in range(_HURRIED_ROUNDS):
            await self.review(tracked)
            if not ((site := tracked.site) and (target := records.get(tracked.name))):
                return
            awaited = [records[n] for n in site.crew.keys() - site.outcomes.keys() if n in records]
            found = await asyncio.gather(*(self._try(node, target) for node in awaited))
            if not any(found):
                return
            site.recruited_at = -math.inf  # the nodes that could not be asked are not waited for

    async def _try(self, node: Record, target: Record) -> bool:
        """Tells whether the target answered."""
        with suppress(NcsdError):
            await self.measure(node, target)
            return bool(self._registry.memory.steady(target).get(node.name))
        return False

    async def _fit(self, site: Site, *, ready: bool) -> float:
        rtts_ms = self._crews.rtts_ms(site)
        probers = positions_of(self._registry, rtts_ms)
        basis = {node: (rtts_ms[node], hash(position)) for node, position in probers.items()}
        if site.fitted and site.fitted.epoch != self._registry.plan.epoch:
            site.fitted, site.fitted_to = None, {}
        if not (basis and self._is_due(site, basis, ready=ready)):
            return 0.0
        rtt_ms = np.array([rtts_ms[node] for node in probers])
        site.fitted, site.anycast, cost_s = await asyncio.to_thread(
            _solve, list(probers.values()), rtt_ms, site.duty.identity
        )
        site.fitted_at, site.fitted_to = self._registry.clock(), basis
        return cost_s

    def _is_due(self, site: Site, basis: dict[str, tuple[float, int]], *, ready: bool) -> bool:
        old = site.fitted_to
        if basis.keys() != old.keys() and (ready or len(basis) >= max(_FEWEST, 2 * len(old))):
            return True
        both = basis.keys() & old.keys()
        change = max((abs(math.log(basis[n][0] / old[n][0])) for n in both), default=0.0)
        moved = any(basis[node][1] != old[node][1] for node in both)
        rested = self._registry.clock() - site.fitted_at > _REFIT_S
        return change > _JUMPED or (rested and (moved or change > _CHANGED))


def _solve(probers: list[Position], rtt_ms: Floats, seed: int) -> tuple[Position, bool, float]:
    started_s = time.thread_time()
    position = placing.place_target(probers, rtt_ms, np.random.default_rng(seed))
    return position, placing.is_in_many_places(probers, rtt_ms), time.thread_time() - started_s
