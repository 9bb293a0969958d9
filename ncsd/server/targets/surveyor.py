"""Keeping each target's crew, position and record up to date."""

import asyncio
import math
import time

import numpy as np

from ncsd.client.transport import Call
from ncsd.errors import NcsdError
from ncsd.limits import MIN_RTT_MS
from ncsd.pacing import RateLimit
from ncsd.positioning import Position
from ncsd.positioning.host import target as placing
from ncsd.positioning.host.peer import Link
from ncsd.server.registry import HEARTBEATS_PER_LEASE, Registry
from ncsd.server.targets.crews import Crews, positions_of
from ncsd.server.targets.tracked import Site, Sounding, Tracked
from ncsd.service.peers import PeerTransport, ask_peer
from ncsd.service.records import Record, columns_of
from ncsd.solvers.arrays import Floats
from ncsd.wire.duties import DEMAND_WINDOW_S, MAX_DEMANDS, DutyResult
from ncsd.wire.fleet import MAX_LINKS, NOWHERE, HostRecord
from ncsd.wire.problems import Conflict, TooMany

# A first position needs so many answers, unless there will be no more.
_FEWEST = 3
# A position is fitted again, at most this often, once an RTT has changed by this log factor or a
# prober has moved. A change of the second factor does not wait.
_REFIT_S = 60.0
_CHANGED, _JUMPED = 0.02, 0.2
_DEMAND_TIMEOUT_S = 7.0
_HURRIED_ROUNDS = 6


class Surveyor:
    def __init__(self, registry: Registry, crews: Crews, to_nodes: PeerTransport) -> None:
        self._registry, self._crews, self._to_nodes = registry, crews, to_nodes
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
        links, identity = _links(site) if site else [], site.duty.identity if site else 0
        tags = tuple(dict.fromkeys(tracked.entry.tags))
        record = old
        if (
            old is None
            or old.position is not position
            or (old.identity, old.tags, old.address) != (identity, tags, tracked.address)
            or _differ(links, list(old.links()))
        ):
            message = HostRecord.model_construct(
                name=tracked.name,
                address=NOWHERE,
                tags=tags,
                links=columns_of(links),
                identity=identity,
                revision=max(time.time_ns() // 1000, old.revision + 1 if old else 0),
            )
            record = Record(message, tracked.address)
            same = old and old.identity == identity
            record.moved_at = old.moved_at if old and same else self._registry.clock()
            record.position = position
            self._registry.directory.put(record)
        if record:
            answered = site and site.has_answered
            record.confirmed_at = site.answered_at if site and answered else tracked.since

    async def measure(self, node: Record, target: Record) -> float | None:
        """Have the node probe the target now."""
        if (site := self._registry.memory.sites.get(target.name)) is None:
            raise Conflict("it is not probed: 'ncsd target list' says why")
        if not self._crews.is_able(node.name, site):
            raise Conflict(f"it is of an older release, or cannot probe by {site.duty.probe}")
        if not self._demands.allows(site.duty.ip):
            raise TooMany(
                f"a target's address is measured on demand at most {MAX_DEMANDS} times in "
                f"{DEMAND_WINDOW_S:g} s; wait, or give a larger 'max_age_s'"
            )
        call = Call("POST", "/v1/fleet/measure-target", body=site.duty, timeout_s=_DEMAND_TIMEOUT_S)
        result = await ask_peer(self._to_nodes, node.to_contact(), call, DutyResult)
        if self._registry.memory.sites.get(target.name) is not site:
            raise Conflict("the target has just moved or been removed")
        now = self._registry.clock()
        rtt_ms = None if result.rtt_ms is None else max(result.rtt_ms, MIN_RTT_MS)
        if node.name in site.crew and node.name not in site.soundings:
            found = Sounding(rtt_ms or 0, now, now, rtt_ms is None, result.rejection)
            self._crews.record(site, node.name, found)
        if rtt_ms:
            site.answered_at = now
            site.judge()
        return rtt_ms

    async def hurry(self, tracked: Tracked) -> None:
        """Go through a new target's rounds on demand, for someone who waits for its nearest."""
        records = self._registry.directory.records
        for _ in range(_HURRIED_ROUNDS):
            await self.review(tracked)
            if not ((site := tracked.site) and (target := records.get(tracked.name))):
                return
            awaited = [records[n] for n in site.crew.keys() - site.soundings.keys() if n in records]
            found = await asyncio.gather(*(self._try(node, target) for node in awaited))
            if not any(found):
                return
            site.recruited_at = -math.inf  # the nodes that could not be asked are not waited for

    async def _try(self, node: Record, target: Record) -> float | None:
        try:
            return await self.measure(node, target)
        except NcsdError:
            return None

    async def _fit(self, site: Site, *, ready: bool) -> float:
        rtts_ms = {
            n: ms for n in sorted(site.soundings) if (ms := site.rtt_of(n)) and ms < math.inf
        }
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


def _links(site: Site) -> list[Link]:
    found = []
    for node in sorted(site.soundings)[:MAX_LINKS]:
        if (rtt_ms := site.rtt_of(node)) == math.inf:
            found.append(Link(node, None, 0.0, 0.0, 1.0))
        elif rtt_ms:
            found.append(Link(node, rtt_ms, rtt_ms, rtt_ms, 0.0))
    return found


def _differ(new: list[Link], old: list[Link]) -> bool:
    return [link.name for link in new] != [link.name for link in old] or any(
        not math.isclose(one.rtt_ms or 0, other.rtt_ms or 0, rel_tol=_CHANGED)
        for one, other in zip(new, old, strict=True)
    )
