"""Putting a server together."""

import asyncio
import socket
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, aclosing, asynccontextmanager

import numpy as np

from ncsd.server.consul import ConsulRoutes
from ncsd.server.draws import Draws
from ncsd.server.fleet_routes import FleetRoutes
from ncsd.server.landmarks import Landmarks
from ncsd.server.page.routes import PageRoutes
from ncsd.server.plans.routes import PlanRoutes
from ncsd.server.queries import ServerQueries
from ncsd.server.registry import HEARTBEATS_PER_LEASE, Registry
from ncsd.server.replica import RegistryReplica
from ncsd.server.settings import ServerSettings
from ncsd.server.status import ServerStatusRoutes
from ncsd.server.sweep.calibration import Calibration
from ncsd.server.sweep.keeper import PairKeeper
from ncsd.server.sweep.planner import SweepPlanner
from ncsd.server.targets.keeper import TargetKeeper
from ncsd.server.targets.routes import TargetRoutes
from ncsd.server.watch.journal import Journal
from ncsd.server.watch.routes import WatchRoutes
from ncsd.server.watch.watcher import Watcher
from ncsd.service.access import Guard
from ncsd.service.listener import Daemon, bind, listen_address, serving
from ncsd.service.on_demand import OnDemand
from ncsd.service.operations import OperationRoutes
from ncsd.service.peers import peer_transport
from ncsd.service.reachability import Reach
from ncsd.service.state_folder import claimed
from ncsd.service.tasks import background
from ncsd.store.base import Replica, Store
from ncsd.store.sqlite import SqliteStore
from ncsd.wire.addresses import SERVER_PORT

_TICK_S = 0.2
# How long the start waits for the stored pairs. The rest are read while it serves.
_LOAD_PAIRS_S = 3.0
_EXPIRY_SCANS_PER_LEASE = 20


@asynccontextmanager
async def run_server(settings: ServerSettings) -> AsyncIterator[Daemon]:
    """Serve while the block runs. What it gives has the server's ``url``."""
    address, guard = listen_address(settings, SERVER_PORT), Guard(settings)
    async with AsyncExitStack() as stack:
        bound = stack.enter_context(bind(address, socket.SOCK_STREAM))
        if settings.state_dir and not settings.store:
            stack.enter_context(claimed(settings.state_dir))
        store = _store(settings)
        stack.push_async_callback(store.close)
        registry = Registry(settings, store)
        await store.open(replica := RegistryReplica(registry, store))

        to_nodes = await stack.enter_async_context(aclosing(peer_transport(settings, guard)))
        rng = np.random.default_rng()
        landmarks = Landmarks(registry, rng.spawn(1)[0])  # which solves on a thread
        draws, reach = Draws(registry, rng), Reach(to_nodes)
        planner = SweepPlanner(registry, rng, time.thread_time)
        keeper = PairKeeper(registry, store)
        await keeper.load(_LOAD_PAIRS_S)
        stack.push_async_callback(keeper.save)
        calibration = Calibration(registry, rng)
        on_demand = OnDemand(registry.memory, to_nodes)
        await (journal := Journal()).exchange(store)
        watcher = Watcher(registry, journal, rng.spawn(1)[0])
        watch = WatchRoutes(registry, store, journal, watcher)
        stack.push_async_callback(watch.exchange)
        targets = TargetKeeper(registry, store, journal, on_demand)
        await watch.exchange()
        await targets.sync()
        on_demand.of_targets, listing = targets.surveyor.measure, TargetRoutes(registry, targets)
        fleet = FleetRoutes(registry, landmarks, draws, reach.check, planner, targets.crews.orders)
        status = ServerStatusRoutes(
            registry,
            store,
            landmarks,
            fleet,
            calibration,
            on_demand,
            watcher,
            listing,
            settings.model,
        )
        queries = ServerQueries(registry, on_demand, targets)
        operations = OperationRoutes(
            "server",
            lambda: _not_ready(store, registry),
            [status.metrics, watch.metrics, listing.metrics],
        )
        operations.before_metrics.append(watch.prepare_metrics)
        page = PageRoutes(registry, watcher)
        plans = PlanRoutes(registry.directory, registry.memory, on_demand, settings.model)
        owners = queries, plans, watch, status, ConsulRoutes(registry), fleet, page, listing
        if settings.dns_listen:
            from ncsd.dns.listener import serving_dns
            from ncsd.server.dns import ServerView

            view = ServerView(registry, queries, lambda: _not_ready(store, registry))
            await stack.enter_async_context(serving_dns(settings, view, operations))
        async with (
            serving(bound, settings, guard, operations, owners) as daemon,
            background(
                _exchange(store, replica),
                _lead(store, registry, landmarks),
                keeper.run(),
                targets.keep_synced(),
                targets.keep_resolved(),
                targets.keep_surveyed(),
                watch.keep_watching(),
                watch.keep_journal(),
                _calibrate(calibration),
            ),
        ):
            yield daemon


def _store(settings: ServerSettings) -> Store:
    if settings.store:
        from ncsd.store.redis import RedisStore

        return RedisStore(settings.store, settings.tls_ca)
    return SqliteStore(settings.state_dir) if settings.state_dir else Store()


def _not_ready(store: Store, registry: Registry) -> str | None:
    if registry.cut_off:
        return store.trouble or "this server is behind Redis, and waits for it"
    return None if registry.members else store.trouble


async def _exchange(store: Store, replica: Replica) -> None:
    while True:
        await store.exchange(replica)
        await asyncio.sleep(5 * _TICK_S if store.failing else _TICK_S)


async def _calibrate(calibration: Calibration) -> None:
    while True:
        for _ in calibration.tend():
            await asyncio.sleep(_TICK_S / 10)
        await asyncio.sleep(_TICK_S)


async def _lead(store: Store, registry: Registry, landmarks: Landmarks) -> None:
    """A lease ends only if this server was awake and leading for the whole of it."""
    listening_since = ticked_at = scanned_at = time.monotonic()
    while True:
        await asyncio.sleep(_TICK_S)
        now, lease_s = time.monotonic(), registry.lease_s
        hears_all = store.leading and not registry.cut_off
        if not hears_all or now - ticked_at > 1 + lease_s / HEARTBEATS_PER_LEASE:
            listening_since = now
        ticked_at = now
        if now - listening_since > lease_s and now - scanned_at > lease_s / _EXPIRY_SCANS_PER_LEASE:
            registry.expire()
            scanned_at = now
        if store.leading and (solve := landmarks.tend()):
            landmarks.adopt(await asyncio.to_thread(solve))
