"""Following the table of targets: taking each up, resolving its name, and letting it go."""

import asyncio
import logging
import math
import time
from contextlib import suppress

from ncsd.client.names import FIRST_WAIT_S, STANDS_S
from ncsd.errors import InputError
from ncsd.pacing import jittered
from ncsd.server.registry import Registry
from ncsd.server.targets.addresses import TargetAddresses
from ncsd.server.targets.crews import Crews
from ncsd.server.targets.news import TargetNews
from ncsd.server.targets.resolver import TargetResolver
from ncsd.server.targets.surveyor import Surveyor
from ncsd.server.targets.table import StoredTarget, TargetTable
from ncsd.server.targets.tracked import Tracked
from ncsd.server.watch.journal import Journal
from ncsd.service.on_demand import OnDemand
from ncsd.service.spelling import did_you_mean
from ncsd.store.base import Store
from ncsd.wire.addresses import as_ip
from ncsd.wire.problems import Conflict, NameTaken, TooMany, Unavailable, UnknownHost
from ncsd.wire.target_rule import read_networks
from ncsd.wire.targets import MAX_TARGETS, TargetRequest

RESOLVED_FOR_S = 60.0
# While a name does not resolve, it is tried this often.
_RETRY_S = 10.0
_LOOK_UPS_AT_ONCE = 64
# In Redis, a target from a server's settings lasts this long unless some server renews it.
CONFIGURED_FOR_S = 120.0
_TICK_S, _SYNC_S = 0.2, 1.0
# After a solve it rests this many times as long, which bounds their share of a core.
_REST = 3

_log = logging.getLogger(__name__)


class TargetKeeper:
    """``tracked`` are the live targets, by name."""

    def __init__(
        self, registry: Registry, store: Store, journal: Journal, on_demand: OnDemand
    ) -> None:
        self.tracked: dict[str, Tracked] = {}
        self.crews = Crews(registry)
        self.surveyor = Surveyor(registry, self.crews, on_demand)
        self._addresses = TargetAddresses(registry, self.crews, self.surveyor)
        self.crews.on_stray = self._addresses.follow_answer
        self._registry, self._store, self._table = registry, store, TargetTable(store)
        self._news = TargetNews(store, journal)
        self._resolver = TargetResolver(read_networks(registry.settings.target_networks))
        self._configured = {
            name: self._table.draft(name, request, configured=True)
            for name, request in registry.settings.targets.items()
        }
        self._loaded = False
        if registry.settings.target_networks and registry.settings.insecure:
            _log.warning("with --insecure, whoever can connect may add targets in --target-network")

    async def add(self, name: str, request: TargetRequest) -> Tracked:
        """A name that does not resolve is taken, since it may later."""
        ips = None
        with suppress(Unavailable, TimeoutError):
            async with asyncio.timeout(FIRST_WAIT_S):
                ips = await self._resolver.resolve(request.endpoint()[1].host)
        async with self._table.turn:
            await self._sync(must=True)
            if name in self._registry.members:
                raise NameTaken(f"{name!r} is the name of a node; choose another for the target")
            self._check_not_configured(name)
            if name not in self.tracked and len(self.tracked) >= MAX_TARGETS:
                raise TooMany(f"a fleet has at most {MAX_TARGETS:,} targets; remove some first")
            await self._table.write(self._table.draft(name, request))
            self._follow()
        if (tracked := self.tracked.get(name)) is None:
            raise InputError("'ttl_s' is so short that the target has already ended")
        if ips:
            self._settle(tracked, ips)
        return tracked

    async def remove(self, name: str) -> Tracked:
        async with self._table.turn:
            await self._sync(must=True)
            if (tracked := self.tracked.get(name)) is None:
                advice = did_you_mean(name, self.tracked.keys()) or "; see 'ncsd target list'"
                raise UnknownHost(f"there is no target {name!r}{advice}")
            self._check_not_configured(name)
            await self._table.write(self._table.draft(name, None))
            self._follow()
        return tracked

    async def sync(self) -> None:
        async with self._table.turn:
            await self._sync(must=False)

    async def keep_synced(self) -> None:
        while True:
            await asyncio.sleep(_SYNC_S)
            await self.sync()
            self.crews.forget_departed()
            self._news.note_silences(self.tracked.values())

    async def keep_resolved(self) -> None:
        room = asyncio.Semaphore(_LOOK_UPS_AT_ONCE)
        async with asyncio.TaskGroup() as tasks:
            while True:
                now = self._registry.clock()
                due = [each for each in self.tracked.values() if each.resolve_at <= now]
                for tracked in sorted(due, key=lambda each: each.resolve_at):
                    await room.acquire()
                    tasks.create_task(self._resolve(tracked)).add_done_callback(
                        lambda _: room.release()
                    )
                await asyncio.sleep(_TICK_S)

    async def review(self, tracked: Tracked) -> float:
        """Gives the CPU time that a solve took."""
        cost_s = await self.surveyor.review(tracked)
        self._addresses.fail_over(tracked)
        return cost_s

    async def keep_surveyed(self) -> None:
        """Targets that have no position go first."""
        clock = self._registry.clock
        while True:
            started = clock()
            due = [
                (site.fitted is not None, site.fitted_at, each.name)
                for each in self.tracked.values()
                if (site := each.site) and site.review_at <= started
            ]
            for *_, name in sorted(due):
                if tracked := self.tracked.get(name):
                    await asyncio.sleep(_REST * await self.review(tracked))
                if clock() - started > 5 * _TICK_S:
                    break
            else:
                await asyncio.sleep(_TICK_S)

    def _check_not_configured(self, name: str) -> None:
        if name in self.tracked and self.tracked[name].entry.configured:
            raise Conflict(f"target {name!r} is in a server's settings; change it there")

    async def _sync(self, *, must: bool) -> None:
        try:
            await self._table.sync()
            if self._registry.settings.store:
                await self._share_configured()
            if self._store.leading:
                with suppress(Unavailable):
                    await self._table.remove_ended()
        except Unavailable:
            if must:
                raise
            self._follow()
        else:
            self._follow()
            self._loaded = True

    async def _share_configured(self) -> None:
        """One that a user stored under the same name is left as it is."""
        now, due = time.time(), []
        for name, own in self._configured.items():
            held = self._table.entries.get(name)
            soon = now + CONFIGURED_FOR_S / 2 * bool(held and held.configured)
            if own.is_live(now + CONFIGURED_FOR_S / 2) and not (held and held.is_live(soon)):
                ends_at = min(own.ends_at or math.inf, now + CONFIGURED_FOR_S)
                version = self._table.draft(name, None).version
                due.append(own.model_copy(update={"version": version, "ends_at": ends_at}))
        if due:
            with suppress(Unavailable):  # which must not keep users from removing targets
                await self._table.write(*due)

    def _follow(self) -> None:
        now, records = time.time(), self._registry.directory.records
        live = {n: e for n, e in (self._table.entries | self._configured).items() if e.is_live(now)}
        for name in self.tracked.keys() - live.keys():
            self._addresses.vacate(gone := self.tracked.pop(name))
            self._registry.drop_target(name)
            if gone.entry is self._configured.get(name):  # which is not stored
                self._news.note("target-removed", name)
        for name, entry in live.items():
            tracked = self.tracked.get(name)
            if tracked is None or tracked.entry is not entry:
                tracked = self._take_up(entry, tracked)
            if name in self._registry.members:
                self._addresses.vacate(
                    tracked, ("shadowed", "a node has its name; remove or rename one")
                )
                tracked.resolve_at = math.inf
            elif name not in records:
                tracked.resolve_at = -math.inf
                if as_ip(tracked.endpoint.host):
                    self._settle_literal(tracked)
                self.surveyor.publish(tracked)

    def _take_up(self, entry: StoredTarget, old: Tracked | None) -> Tracked:
        """A target that only has other tags or another lifetime keeps what is known of it."""
        new = Tracked(entry, self._registry.clock(), restored=not self._loaded)
        if old and (old.probe, old.endpoint) == (new.probe, new.endpoint):
            old.entry = entry
            self.surveyor.publish(old)
            return old
        if old:
            self._addresses.vacate(old)
            self._registry.drop_target(old.name)
        self.tracked[entry.name] = new
        return new

    def _settle_literal(self, tracked: Tracked) -> None:
        try:
            self._settle(tracked, self._resolver.allowed([tracked.endpoint.host]))
        except InputError as error:
            self._addresses.vacate(tracked, ("forbidden", str(error)))
        tracked.resolve_at = math.inf

    async def _resolve(self, tracked: Tracked) -> None:
        clock = self._registry.clock
        tracked.resolve_at = clock() + jittered(RESOLVED_FOR_S)
        try:
            self._settle(tracked, await self._resolver.resolve(tracked.endpoint.host))
        except InputError as error:
            self._addresses.vacate(tracked, ("forbidden", str(error)))
        except Unavailable as error:
            tracked.resolve_at = min(tracked.resolve_at, clock() + _RETRY_S)
            if clock() - tracked.resolved_at > STANDS_S:
                self._addresses.vacate(tracked, ("unresolved", str(error)))
        if self.tracked.get(tracked.name) is tracked:
            self.surveyor.publish(tracked)

    def _settle(self, tracked: Tracked, ips: list[str]) -> None:
        if self.tracked.get(tracked.name) is tracked and tracked.name not in self._registry.members:
            tracked.resolved_at = self._registry.clock()
            self._addresses.settle(tracked, ips)
